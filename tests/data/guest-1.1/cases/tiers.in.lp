racked,hostname=a,rack=1 value=1 1700000000
racked,hostname=b,rack=1 value=2 1700000000
numbers,hostname=a value=3 1700000000
numbers,hostname=b value=4 1700000000
load,hostname=a value=5i 1700000000
noted,hostname=a value=6 1700000000
reboot,hostname=a event="planned" 1700000000
