table,meta.ccrt.notify=a\,b event="n01 n02 rack" 1700000001
describe,table=not_granted value=1 1700000001
load,jobid=7,type=node,type-id=0 value=1 1700000001
load,type=hwthread,type-id=0 value=1 1700000001
load,jobid=8,type=hwthread,type-id=1 value=1 1700000001
tick value=1i 1700000009
tick value=2i 1700000019
flushed value=true 1700000021
