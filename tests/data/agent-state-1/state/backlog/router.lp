# ccrt saved messages, format 1
# {"interval_time":1798167036213886803}
pause,__meta.source=HttpReceiver(in),hostname=a value=0i 1798167040764469929
waiting,__meta.source=HttpReceiver(in),hostname=a,unit=W note="two\nlines",value=1i 1798167040764469929
