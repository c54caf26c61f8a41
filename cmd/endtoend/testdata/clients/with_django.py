import os
import sys

import django
from django.conf import settings

host, port, backend = sys.argv[1:]
settings.configure(
    SECRET_KEY="for a test",
    CACHES={"default": {"BACKEND": f"django.core.cache.backends.memcached.{backend}", "LOCATION": f"{host}:{port}"}},
)
django.setup()

from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

cache.set("a", {"any": "object"})
assert cache.get("a") == {"any": "object"} and cache.get("missing", 7) == 7
assert cache.add("n", 40) and not cache.add("n", 0)
assert cache.incr("n", 5) == 45 and cache.decr("n", 3) == 42
assert cache.set_many({"b": 1, "c": "two"}) == []
assert cache.get_many(["b", "missing", "c"]) == {"b": 1, "c": "two"}
assert cache.get_or_set("d", "made") == "made" and cache.get_or_set("d", "again") == "made"
assert cache.incr_version("d") == 2 and cache.get("d", version=2) == "made"
assert cache.delete("a") and not cache.delete("a")

# None is for ever, more than 30 days travels as a Unix time, and 0 or less is "do not cache".
for timeout, kept in [(None, True), (40 * 86400, True), (0, False), (-1, False)]:
    want = "new" if kept else None
    cache.set_many({"set": "old", "many": "old", "touched": "new"})
    cache.delete("added")
    cache.set("set", "new", timeout)
    cache.set_many({"many": "new"}, timeout)
    cache.add("added", "new", timeout)
    assert cache.touch("touched", timeout)
    for key in ["set", "many", "added", "touched"]:
        assert cache.get(key) == want, (key, timeout)

# A session that has outgrown the cache is lost, and is not read as it was before.
session = SessionStore()
session["cart"] = "small"
session.save()
assert SessionStore(session.session_key)["cart"] == "small"
session["cart"] = os.urandom(2 << 20)
try:
    session.save()
except Exception as error:
    assert "too large" in str(error).lower() or type(error).__name__ == "TooBig", repr(error)
assert "cart" not in SessionStore(session.session_key)

cache.clear()
assert cache.get("n") is None
print("ok")
