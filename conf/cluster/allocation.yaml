description: A worker on each CPU of the current SLURM allocation
kind: allocation
host: null  # where the scheduler listens; null finds an address that the nodes reach
interface: null  # for the scheduler and the workers, such as ib0
tls: true
dashboard: null  # an address such as 127.0.0.1:8787
