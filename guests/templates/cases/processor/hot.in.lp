cpu_user,hostname=n01 value=12.5 1700000000
cpu_user,hostname=n02 value=85 1700000000
debug,hostname=n01 value=1i 1700000000
reboot,hostname=n01 event="planned" 1700000000
