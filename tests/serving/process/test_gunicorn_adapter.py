"""The parts of gunicorn that the adapter overrides, calls or stands in for are as they were when it was written."""

import hashlib
import inspect
import pkgutil

import pytest

# After a change: read the new source beside serving/process/gunicorn_adapter.py, run tests/serving, and update this.
REVIEWED = {
    "workers.gthread:TConn": "e3a2878ba952",
    "workers.gthread:ThreadWorker": "2cde92a57d7b",
    "workers.base:Worker.init_process": "114caccd7a0e",
    "workers.base:Worker.init_signals": "65442e0602b0",
    "workers.base:Worker.handle_error": "75426448389b",
    "arbiter:Arbiter.run": "1ddfab9d644f",
    "arbiter:Arbiter.handle_term": "93d583480a66",
    "arbiter:Arbiter.spawn_worker": "6abc0d90b0b9",
    "arbiter:Arbiter.reap_workers": "ebcf4187e9eb",
    "arbiter:Arbiter.stop": "7138b6afd9c4",
    "glogging:Logger.setup": "17c79acdddea",
    "http.message:Message.force_close": "656092cce3c3",
    "app.base:BaseApplication": "88c6ffeb635d",
}


@pytest.mark.parametrize("name", REVIEWED)
def test_what_the_adapter_relies_on_has_not_changed(name):
    source = inspect.getsource(pkgutil.resolve_name(f"gunicorn.{name}"))
    assert hashlib.sha256(source.encode()).hexdigest()[:12] == REVIEWED[name]
