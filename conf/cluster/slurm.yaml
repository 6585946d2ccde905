description: Workers submitted as SLURM jobs, and replaced as they retire
kind: slurm
jobs: 4
cores: 1  # for each job; one worker runs on each
memory: null  # for each job, such as 8GB; null is 1GB for each core
walltime: "01:00:00"
lifetime: null  # seconds before a worker retires; null is shortly before the wall time
partition: null
account: null
setup: []  # shell lines run before the workers start
directives: []  # further sbatch options, such as --qos=long
python: null  # the workers' interpreter; null is the driver's
host: null  # where the scheduler listens; null finds an address that the nodes reach
interface: null  # for the scheduler and the workers, such as ib0
tls: true
dashboard: null  # an address such as 127.0.0.1:8787
