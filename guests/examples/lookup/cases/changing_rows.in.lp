power,hostname=n01 value=100 1700000000
power,hostname=n02 value=200 1700000000
power,hostname=n03 value=300 1700000000
power,hostname=n04 value=400 1700000000
power,hostname=n01 value=100 1700000010
power,hostname=n02 value=200 1700000010
power,hostname=n03 value=300 1700000010
power,hostname=n04 value=400 1700000010
