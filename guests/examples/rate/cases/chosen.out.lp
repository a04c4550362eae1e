energy,meta.unit=J value=18446744073709551610u 1700000000
proc_run value=1i 1700000000
energy,meta.unit=J value=18446744073709551615u 1700000002
energy_rate,meta.unit=J/s value=2.5 1700000002
proc_run value=2i 1700000002
