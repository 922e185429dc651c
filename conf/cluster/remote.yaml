# A Dask scheduler that is already running.
#
# Without the TLS files, Dask's own security configuration applies.
_target_: pipeline.dispatch.clusters.Remote

# The scheduler's address, such as tcp://127.0.0.1:8786. Valid: text.
address: ???

# Seconds to wait for it. Valid: a finite number above 0.
timeout: 5.0

# The certificate authority's file, for a tls:// address. Valid: text or null.
tls_ca_file: null

# The client's certificate file. Valid: text or null.
tls_cert: null

# The client's key file. Valid: text or null.
tls_key: null

# `make conf` writes the lines above from the code.
