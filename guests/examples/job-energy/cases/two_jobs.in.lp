# No job has the third GPU. The second goes to another job after a minute.
nv_power_usage,type=accelerator,type-id=0 value=100 1700000040
nv_power_usage,type=accelerator,type-id=1 value=200 1700000040
nv_power_usage,type=accelerator,type-id=2 value=50 1700000040
nv_power_usage,type=accelerator,type-id=0 value=200 1700000060
nv_power_usage,type=accelerator,type-id=1 value=200 1700000060
nv_power_usage,type=accelerator,type-id=2 value=50 1700000060
nv_power_usage,type=accelerator,type-id=0 value=200 1700000080
nv_power_usage,type=accelerator,type-id=1 value=200 1700000080
nv_power_usage,type=accelerator,type-id=0 value=100 1700000100
nv_power_usage,type=accelerator,type-id=1 value=300 1700000100
nv_power_usage,type=accelerator,type-id=0 value=100 1700000120
nv_power_usage,type=accelerator,type-id=1 value=400 1700000120
