"""stress-ng's stressors must pass wherever they pass under jemalloc. With STANCH_FULL=1, all of the listed ones run."""
import os

from support import BUILD, ISOLATED, ProgramTest, needs_root

QUICK = "usersyscall malloc madvise mremap userfaultfd sigsegv sigabrt bad-altstack clone vfork pthread ptrace kcmp".split()
MEMORY = """atomic bigheap brk bsearch context env full heapsort hsearch judy list lockbus lsearch matrix mcontend membarrier memcpy memfd
    memrate memthrash mergesort mincore misaligned mlock mlockmany mmap mmapaddr mmapfixed mmaphuge mmapmany mprotect msync msyncmany munmap
    null pagemove pageswap pipe prefetch qsort radixsort randlist remap resources rmap shellsort shm shm-sysv skiplist sparsematrix stack
    stackmmap str stream tlb-shootdown tree tsearch vm vm-addr vm-rw vm-segv vm-splice wcs zero zlib""".split()
SIGNALS = """alarm itimer kill sigchld sigfd sigfpe sigio signal signest sigpending sigpipe sigq sigrt sigsuspend sigtrap timer""".split()
PROCESSES = """close daemon dynlib exec exit-group fork futex mutex nice personality pidfd prctl rlimit schedpolicy seccomp session set
    spawn unshare vforkmany wait zombie""".split()


@needs_root
class StressNg(ProgramTest):
    def stress(self, allocator, stressor):
        return self.run_to_end(*ISOLATED, "timeout", "-s9", 60,
                               "env", "LEAK=1", "RUNTIME_STALE_MS=5", f"LD_PRELOAD={self.copy('tests/libleaky_preload.so')} {allocator}",
                               "stress-ng", f"--{stressor}", 1, "--verify", "--timeout", 1, status=None)

    def copy(self, name):
        """The build folder may be closed to that user."""
        copied = self.dir / os.path.basename(name)
        if not copied.exists():
            copied.write_bytes((BUILD / name).read_bytes())
        return copied

    def test_stressors(self):
        for stressor in QUICK + (MEMORY + SIGNALS + PROCESSES if os.environ.get("STANCH_FULL") else []):
            with self.subTest(stressor):
                ours = self.stress(self.copy("libstanch.so"), stressor)
                self.assertNotIn("LD_PRELOAD", ours.stderr)
                if ours.returncode != 0:
                    self.assertNotIn(stressor, QUICK, ours.stdout + ours.stderr)
                    self.assertNotEqual(self.stress("libjemalloc.so.2", stressor).returncode, 0, ours.stdout + ours.stderr)
