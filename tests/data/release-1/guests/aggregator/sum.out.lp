power_total,type=node value=220.5 1700000000
power_total,type=node value=90 1700000020
