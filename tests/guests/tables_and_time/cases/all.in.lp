# clock 1700000001
describe,table=racks value=1 1700000001
describe,table=not_granted value=1 1700000001
publish,rack=r9 value=1 1700000001
load,type=node,type-id=0 value=1 1700000001
load,type=hwthread,type-id=0 value=1 1700000001
load,type=hwthread,type-id=1 value=1 1700000001
# clock +20s
