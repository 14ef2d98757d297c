import logging
import threading
from concurrent.futures import ThreadPoolExecutor

from spa_cli.logs import recorded_warnings
from spa_cli.threads import Workers

log = logging.getLogger("spa_cli.execution")


def test_runs_in_two_threads_each_record_their_own_warnings_and_their_workers():
    both_recording = threading.Barrier(2, timeout=20)

    def run(name):
        with recorded_warnings() as warnings, Workers(2) as workers:
            both_recording.wait()
            log.warning(name)
            list(workers.map(log.warning, [f"{name}'s worker"]))
            both_recording.wait()
        return warnings

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, "ab")) == [["a", "a's worker"], ["b", "b's worker"]]
