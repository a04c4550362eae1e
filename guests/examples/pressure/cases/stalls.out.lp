pressure_cpu_some,meta.unit=%,type=node value=25 1700000010
pressure_io_full,meta.unit=%,type=node value=0 1700000010
pressure_memory_some,meta.unit=%,type=node value=0 1700000020
pressure_io_full,meta.unit=%,type=node value=0 1700000020
