/* A clock for MPI programs that tells how long they would take with a core for every rank.
 *
 * It counts a rank's processor time outside MPI. At each collective the ranks move their clocks
 * to the latest one, plus an assumed latency. Point-to-point waits and bandwidth cost nothing,
 * so it is a lower bound on the time on a real cluster.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <math.h>
#include <mpi.h>
#include <time.h>

#define LATENCY 2e-6 /* for each level of a collective's tree */

static double simulated, left_at;
static int depth;

static double processor_time(void) {
  struct timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* PETSc's log reads this clock too. */
double MPI_Wtime(void) { return depth ? simulated : simulated + processor_time() - left_at; }

static void enter(void) {
  simulated = MPI_Wtime();
  depth++;
}

static void leave(void) {
  if (!--depth) left_at = processor_time();
}

static void meet(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  if (size == 1 || depth > 1) return;
  PMPI_Allreduce(MPI_IN_PLACE, &simulated, 1, MPI_DOUBLE, MPI_MAX, comm);
  simulated += LATENCY * log2(size);
}

/* Every argument of these calls is an integer or a pointer, so one signature passes them all on. */
typedef void *Word;
#define WORDS Word a, Word b, Word c, Word d, Word e, Word f, Word g, Word h, Word i, Word j, Word k, Word l
#define WRAP(name, before)                                   \
  int wrap_##name(WORDS) __asm__(#name);                     \
  int wrap_##name(WORDS) {                                   \
    static int (*next)(WORDS);                               \
    if (!next) next = dlsym(RTLD_NEXT, #name);               \
    enter();                                                 \
    before;                                                  \
    int status = next(a, b, c, d, e, f, g, h, i, j, k, l);   \
    leave();                                                 \
    return status;                                           \
  }
/* MUMPS calls the Fortran names. */
#define WAIT(name, fortran) WRAP(MPI_##name, ) WRAP(mpi_##fortran##_, )
#define COLLECTIVE(name, fortran, comm) \
  WRAP(MPI_##name, meet(comm)) WRAP(mpi_##fortran##_, meet(PMPI_Comm_f2c(*(MPI_Fint *)comm)))

COLLECTIVE(Barrier, barrier, a) COLLECTIVE(Bcast, bcast, e) COLLECTIVE(Allreduce, allreduce, f)
COLLECTIVE(Reduce, reduce, g) COLLECTIVE(Scan, scan, f) COLLECTIVE(Exscan, exscan, f)
COLLECTIVE(Gather, gather, h) COLLECTIVE(Gatherv, gatherv, i) COLLECTIVE(Scatter, scatter, h)
COLLECTIVE(Scatterv, scatterv, i) COLLECTIVE(Allgather, allgather, g) COLLECTIVE(Allgatherv, allgatherv, h)
COLLECTIVE(Alltoall, alltoall, g) COLLECTIVE(Alltoallv, alltoallv, i) COLLECTIVE(Alltoallw, alltoallw, i)
COLLECTIVE(Reduce_scatter, reduce_scatter, f) COLLECTIVE(Reduce_scatter_block, reduce_scatter_block, f)
COLLECTIVE(Comm_dup, comm_dup, a) COLLECTIVE(Comm_split, comm_split, a) COLLECTIVE(Comm_create, comm_create, a)
COLLECTIVE(Comm_split_type, comm_split_type, a) COLLECTIVE(Iallreduce, iallreduce, f)
WAIT(Send, send) WAIT(Ssend, ssend) WAIT(Recv, recv) WAIT(Sendrecv, sendrecv) WAIT(Probe, probe)
WAIT(Iprobe, iprobe) WAIT(Mprobe, mprobe) WAIT(Mrecv, mrecv) WAIT(Wait, wait) WAIT(Waitall, waitall)
WAIT(Waitany, waitany) WAIT(Waitsome, waitsome) WAIT(Test, test) WAIT(Testall, testall) WAIT(Testany, testany)
