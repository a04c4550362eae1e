# ccrt saved messages, format 1
# {"aggregator":"interval_aggregates@aggregates.received.20s+20s","closed_until":1798167020000000000,"complete_from":-9223372036854775808}
power,__meta.source=HttpReceiver(in),hostname=a,rack=r1 value=10 1798167039229245119
power,__meta.source=HttpReceiver(in),hostname=b,rack=r1 value=20 1798167039229245119
