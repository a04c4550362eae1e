cpu_used,type=hwthread,type-id=0 value=90 1700000000
cpu_used,type=hwthread,type-id=1 value=30 1700000000
cpu_used,type=hwthread,type-id=2 value=0 1700000000
cpu_used,type=hwthread,type-id=3 value=0 1700000000
cpu_used,type=node value=120 1700000000
cpu_used,type=hwthread,type-id=2 value=100 1700000010
cpu_used,type=hwthread,type-id=3 value=0 1700000010
