load_one,hostname=a value=0.5 1700000000
node_mem_used,hostname=a,meta.unit=MB,site=Zürich\ "1" value=2.5005 1700000000
node_mem_free,hostname=a,meta.unit=MB,site=Zürich\ "1" value=9007199254740993i 1700000000
net_in,stype-id=eth0 value=-500i 1700000000
net_out,stype-id=eth0 value=18446744073709551600u 1700000000
job_done,constructor=é\ 😀,meta.source=slurm,site=Zürich\ "1" value=true 1700000005
job_id,constructor=é\ 😀,meta.source=slurm,site=Zürich\ "1" value=18446744073709551615u 1700000005
job_low,constructor=é\ 😀,meta.source=slurm,site=Zürich\ "1" value=-9223372036854775808i 1700000005
job_note,constructor=é\ 😀,meta.source=slurm,site=Zürich\ "1" value="a \"b\"\n" 1700000005
job_share,constructor=é\ 😀,meta.source=slurm,site=Zürich\ "1" value=1e-7 1700000005
net_in,stype-id=eth0 value=1500i 1700000010
net_in_rate,meta.unit=B/s,stype-id=eth0 value=200 1700000010
net_out,stype-id=eth0 value=18446744073709551615u 1700000010
net_out_rate,meta.unit=B/s,stype-id=eth0 value=1.5 1700000010
net_in,stype-id=eth0 value=7i 1700000020
net_speed_value,site=Zürich\ "1" value=2.5 1700000020
