"""A new process, with and without compiled kernels on disk."""

import os
import subprocess
import sys
import tempfile

SCRIPT = "import fastdiag as fd; fd.trace(fd.gallery.lattice((99, 99), disorder=1.0, rng=0), 'exp')"


class Start:
    number, repeat, warmup_time = 1, 3, 0

    def setup(self):
        self.cache = tempfile.TemporaryDirectory()
        self._run(SCRIPT, self.cache.name)

    def teardown(self):
        self.cache.cleanup()

    def time_import(self):
        self._run("import fastdiag", self.cache.name)

    def time_cached(self):
        self._run(SCRIPT, self.cache.name)

    def time_cold(self):
        with tempfile.TemporaryDirectory() as empty:
            self._run(SCRIPT, empty)

    def _run(self, script, cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True, cwd=cache)
