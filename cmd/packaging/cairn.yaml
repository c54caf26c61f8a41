# Cairn's settings. The keys are the long flag names in "man cairn". A line that
# is commented out shows the default, or an example where there is none.

data-dir: /var/lib/cairn

# Where to listen. Without auth-file or tls-client-ca, anyone who can connect can
# read and change every item.
#listen: [127.0.0.1]
#port: 11211
#udp-port: 0
#unix-socket: /run/cairn/cairn.sock
#unix-mask: "0700"

# Who gets in. "systemctl reload cairn" reads these files again.
#auth-file: /etc/cairn/users
#tls-cert: /etc/cairn/cert.pem
#tls-key: /etc/cairn/key.pem
#tls-client-ca: /etc/cairn/clients.pem

# Memory for all caches. It does not limit the data.
#memory-limit: 256m

# A bound on the data directory, and what happens there: refuse or evict.
#max-disk: 10g
#when-full: refuse

# Or, in place of those two, a durable cache of this size.
#cache: 10g

# With true, replies do not wait for the disk, and a crash may lose the last 100 ms.
#no-sync: false

#max-item-size: 1m
#conn-limit: 4096
#disable-flush-all: false

# With memcachedb, Cairn takes on that server's defaults and behaviour.
#compat: memcached

# Replication: this site, and the group that it founds or joins.
#site: 10.0.0.1:31201
#site-secret: /etc/cairn/secret
#master: true
#join: 10.0.0.2:31201

# Prometheus metrics, /healthz and /readyz.
#metrics-listen: 127.0.0.1:9150
#log-format: text
