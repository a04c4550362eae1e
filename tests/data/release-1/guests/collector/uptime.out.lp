uptime,meta.unit=s,type=node value=100.5 1700000000
uptime,meta.unit=s,type=node value=160.5 1700000060
