cpu_user,hostname=n01 value=12.5 1700000000
cpu_user,hostname=n02,hot=yes value=85 1700000000
reboot,hostname=n01 event="planned" 1700000000
