import socket
import sys
import time

import pylibmc

host, port, dialect = sys.argv[1:]
c = pylibmc.Client([f"{host}:{port}"], binary=dialect == "binary", behaviors={"cas": True})
assert c.set("a", {"any": "object"}) and c.set_multi({"n": 40, "big": b"v" * 500_000}) == []
assert c.get("a") == {"any": "object"} and c.get("missing") is None
assert c.get_multi(["a", "missing", "n", "absent"]) == {"a": {"any": "object"}, "n": 40}
assert len(c.get("big")) == 500_000
_, version = c.gets("a")
assert c.cas("a", "two", version) and not c.cas("a", "three", version)
assert c.incr("n", 5) == 45 and c.decr("n", 3) == 42
assert c.touch("n", 2592001) and c.get("n") is None
assert c.delete("a") and not c.delete("a")


def counted():
    """libmemcached passes on only the statistics that it knows, so this asks by itself."""
    with socket.create_connection((host, int(port))) as s:
        s.sendall(b"stats\r\nquit\r\n")
        return b"STAT count_exact 1\r\n" in s.makefile("rb").read()


while not counted():
    time.sleep(0.02)
assert int(c.get_stats()[0][1]["curr_items"]) == 1
print("ok")
