load_imbalance,type=socket,type-id=0 value=0.5 1700000000
load_imbalance,type=socket,type-id=1 value=0 1700000000
load_imbalance,type=socket,type-id=1 value=1 1700000010
