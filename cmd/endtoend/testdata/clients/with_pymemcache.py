import sys
import time

from pymemcache.client.base import Client

c = Client((sys.argv[1], int(sys.argv[2])), default_noreply=False, timeout=30)
assert c.set("a", b"one\r\n") and c.set_many({"n": 40, "big": b"v" * 500_000}) == []
assert c.get("a") == b"one\r\n" and c.get("missing") is None
assert c.get_many(["a", "missing", "n"]) == {"a": b"one\r\n", "n": b"40"}
assert len(c.get("big")) == 500_000
_, version = c.gets("a")
assert c.cas("a", "two", version) is True and c.cas("a", "three", version) is False
assert c.incr("n", 5) == 45 and c.decr("n", 3) == 42
assert c.touch("n", -1) and c.get("n") is None
assert c.delete("a") and not c.delete("a")
while c.stats()[b"count_exact"] != 1:
    time.sleep(0.02)
assert c.stats()[b"curr_items"] == 1 and c.stats("settings")[b"item_size_max"] == 1 << 20
print("ok")
