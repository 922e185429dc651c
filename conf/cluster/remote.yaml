# A Dask scheduler that is already running.
_target_: pipeline.dispatch.clusters.Remote

# The scheduler's address, such as tcp://127.0.0.1:8786.
address: ???

# Seconds to wait for it.
timeout: 5.0

# The certificate authority's file, for a tls:// address.
tls_ca_file: null

# The client's certificate file.
tls_cert: null

# The client's key file.
tls_key: null

# `make conf` writes the lines above from the code.
