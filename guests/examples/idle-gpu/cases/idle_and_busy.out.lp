nv_util,type=accelerator,type-id=0 value=0 1700000040
nv_util,type=accelerator,type-id=1 value=0 1700000040
nv_util,type=accelerator,type-id=2 value=0 1700000040
nv_util,type=accelerator,type-id=3 value=0 1700000040
nv_util,type=accelerator,type-id=0 value=0 1700000100
nv_util,type=accelerator,type-id=1 value=90 1700000100
nv_util,type=accelerator,type-id=2 value=0 1700000100
nv_util,type=accelerator,type-id=3 value=0 1700000100
nv_util,type=accelerator,type-id=0 value=0 1700000160
idle_gpu,jobid=11,meta.ccrt.notify=mail\,chat,type=accelerator,type-id=0 event="job 11 of u1 has left GPU 0 idle for 2 minutes" 1700000160
nv_util,type=accelerator,type-id=1 value=0 1700000160
nv_util,type=accelerator,type-id=2 value=0 1700000160
nv_util,type=accelerator,type-id=3 value=0 1700000160
nv_util,type=accelerator,type-id=0 value=0 1700000220
nv_util,type=accelerator,type-id=1 value=0 1700000220
nv_util,type=accelerator,type-id=2 value=0 1700000220
idle_gpu,jobid=12,meta.ccrt.notify=mail\,chat,type=accelerator,type-id=2 event="job 12 of an unknown user has left GPU 2 idle for 2 minutes" 1700000220
nv_util,type=accelerator,type-id=3 value=0 1700000220
