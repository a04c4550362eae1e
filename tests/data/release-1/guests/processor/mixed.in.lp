load_one,hostname=a value=0.5 1700000000
mem_used,hostname=a,unit=kB value=2500.5 1700000000
mem_free,hostname=a,meta.unit=kB value=9007199254740993999i 1700000000
net_in,stype-id=lo value=1i 1700000000
net_in,stype-id=eth0 value=-500i 1700000000
net_out,stype-id=eth0 value=18446744073709551600u 1700000000
job,constructor=é\ 😀,meta.source=slurm done=true,id=18446744073709551615u,low=-9223372036854775808i,note="a \"b\"\n",share=1e-7 1700000005
net_in,stype-id=eth0 value=1500i 1700000010
net_out,stype-id=eth0 value=18446744073709551615u 1700000010
net_in,stype-id=eth0 value=7i 1700000020
net_speed value=2.5 1700000020
