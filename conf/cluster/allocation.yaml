description: A worker on each task of the current SLURM allocation
kind: allocation
host: null  # where the scheduler listens; null is this machine's name
interface: null  # for the scheduler and the workers, such as ib0
tls: true
dashboard: null  # an address such as 127.0.0.1:8787
