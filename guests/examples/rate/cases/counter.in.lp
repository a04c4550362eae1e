# A reset gives no rate, and neither does a sample that is out of order.
net_bytes_in,stype-id=eth0,unit=bytes value=1000i 1700000000
net_bytes_in,stype-id=eth0,unit=bytes value=6000i 1700000010
load_one value=0.5 1700000010
net_bytes_in,stype-id=eth0,unit=bytes value=10i 1700000020
net_bytes_in,stype-id=eth0,unit=bytes value=5500i 1700000009
net_bytes_in,stype-id=eth0,unit=bytes value=35i 1700000030
