"""A scheduler and one-core executors, as processes on loopback."""

import os
import re
import subprocess
import time


def wait_until(what, is_done):
    deadline = time.monotonic() + 120
    while not is_done():
        assert time.monotonic() < deadline, f"still waiting until {what}"
        time.sleep(0.02)


class Cluster:
    """Its processes work in `home`, which is not the client's folder. The executors count from 1."""

    def __init__(self, home, executors, environment=None):
        self.home = home
        self.environment = environment or os.environ
        self.processes = []
        try:
            self.start("listening", "scheduler", "--port", "0")
            self.url = re.search(r"df://\S+", self.log(0))[0]
            for _ in range(executors):
                self.add_executor()
        except BaseException:
            self.stop()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self, ready, *arguments):
        number = len(self.processes)
        environment = self.environment | {
            "SIEVE_LOG": "warn,datafusion_sieve=info,ballista_executor::executor_server=info"
        }
        with (self.home / f"{number}.log").open("w") as log:
            command = [os.environ["SIEVE"], *arguments]
            self.processes.append(subprocess.Popen(command, stderr=log, cwd=self.home, env=environment))
        wait_until(ready, lambda: ready in self.log(number))
        return number

    def add_executor(self, *flags):
        flags = ("--work-dir", ".", "--scheduler", self.url, *(flags or ("--threads", "1")))
        return self.start("registration succeed", "executor", *flags)

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def log(self, number):
        return (self.home / f"{number}.log").read_text()

    def logs(self):
        return "".join(self.log(number) for number in range(1, len(self.processes)))

    def total(self, pattern):
        """The sum of the numbers that the one group of `pattern` finds in the executors' logs."""
        return sum(map(int, re.findall(pattern, self.logs())))

    def result_files(self):
        return list(self.home.glob("*/shuffles/*"))
