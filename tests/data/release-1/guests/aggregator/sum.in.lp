power,type=socket,type-id=0 value=100.5 1700000001
power,type=socket,type-id=1 value=120i 1700000002
load_one,type=node value=3 1700000002
# The second interval has no sample, and so no result.
power,type=socket,type-id=0 value=90 1700000021
