import pytest


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(autouse=True)
def keep_compiled_programs(monkeypatch):
    # A race empties JAX's caches, which would make the other tests compile again.
    monkeypatch.setattr("jax.clear_caches", lambda: None)
