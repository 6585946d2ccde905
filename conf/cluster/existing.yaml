description: A Dask scheduler that is already running; set cluster.address
kind: existing
address: null
tls_ca_file: null
tls_cert: null
tls_key: null
