# A configuration in Solanum's form: runtime run --config configs/solanum.yml --once
defaults:
  ttl: 120
  tags: [compute]

sources:
  - type: cpu
    usage_states: { warning: 0.8, critical: 0.95 }
  - type: memory
  - type: load
    period: 30
  - type: disk-space
  - type: uptime
  - type: process
    pattern: slurmd
    min_states: { critical: 0 }

outputs:
  - type: print
