description: Worker processes on this machine
kind: local
workers: null  # one for each core; 0 runs the jobs in the driver's own process
tls: true
dashboard: null  # an address such as 127.0.0.1:8787
