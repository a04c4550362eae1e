# GPU 0 is idle, GPU 1 works once, GPU 2 goes to another job after a minute, and GPU 3 has no job.
nv_util,type=accelerator,type-id=0 value=0 1700000040
nv_util,type=accelerator,type-id=1 value=0 1700000040
nv_util,type=accelerator,type-id=2 value=0 1700000040
nv_util,type=accelerator,type-id=3 value=0 1700000040
nv_util,type=accelerator,type-id=0 value=0 1700000100
nv_util,type=accelerator,type-id=1 value=90 1700000100
nv_util,type=accelerator,type-id=2 value=0 1700000100
nv_util,type=accelerator,type-id=3 value=0 1700000100
nv_util,type=accelerator,type-id=0 value=0 1700000160
nv_util,type=accelerator,type-id=1 value=0 1700000160
nv_util,type=accelerator,type-id=2 value=0 1700000160
nv_util,type=accelerator,type-id=3 value=0 1700000160
nv_util,type=accelerator,type-id=0 value=0 1700000220
nv_util,type=accelerator,type-id=1 value=0 1700000220
nv_util,type=accelerator,type-id=2 value=0 1700000220
nv_util,type=accelerator,type-id=3 value=0 1700000220
