load_one,hostname=a value=1 1700000000
load_one,hostname=b value=10 1700000000
load_one,hostname=a value=2 1700000010
reboot,hostname=a event="planned" 1700000015
load_one,hostname=a value=6 1700000020
