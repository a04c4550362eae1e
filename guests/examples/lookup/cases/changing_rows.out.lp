power,hostname=n01,rack=r1 value=100 1700000000
power,hostname=n03 value=300 1700000000
power,hostname=n04 value=400 1700000000
power,hostname=n01 value=100 1700000010
power,hostname=n02,rack=r2 value=200 1700000010
power,hostname=n03,rack=r3 value=300 1700000010
power,hostname=n04 value=400 1700000010
