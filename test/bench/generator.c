// Sends numbered RTP through a relay at an even rate and checks every packet that comes out.
//
//   generator PACKETS_PER_SECOND MILLISECONDS FIRST_NUMBER TIMED < plan
//
// The plan is the count of streams, then for each: FIRST_HOST UNICAST_HOSTS BROADCAST COPIES, and for each
// copy SOURCE_HOST RELAY_PORT. Every packet is expected once at each of its unicast hosts, and once over
// MB2-U if BROADCAST is 1. One socket stands for all hosts, so that a batch costs one system call.
#include "wire.h"
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define LINGER_NS 150000000
#define SPIN_NS 60000
#define READ_EVERY_NS 250000
#define NOISE_BYTES 4096
#define FIRST_SSRC 0x10000000u

typedef struct {
  uint32_t first_host, unicast_hosts, broadcast, first_output;
} stream;

typedef struct {
  uint32_t stream, host;
  struct sockaddr_in to;
} copy;

typedef union {
  struct cmsghdr align;
  char bytes[CMSG_SPACE(sizeof(struct in_pktinfo)) + CMSG_SPACE(sizeof(struct timespec))];
} control;

static stream *streams;
static copy *copies;
static uint32_t stream_count, copy_count, output_count, first_number, rounds, run;
static uint8_t noise[NOISE_BYTES + PACKET_BYTES];
static uint8_t *seen;    // by round and output
static int64_t *sent_at; // by round and stream, when timed
static uint32_t *delays;
static uint64_t delivered, duplicated, corrupt, misrouted, repair_bytes;

static int64_t now_ns(clockid_t clock) {
  struct timespec t;
  clock_gettime(clock, &t);
  return t.tv_sec * 1000000000LL + t.tv_nsec;
}

static void *allocate(size_t count, size_t size) {
  void *memory = calloc(count + 1, size);
  require(memory, "calloc");
  return memory;
}

static void read_plan(void) {
  streams = allocate(stream_count = read_number(), sizeof *streams);
  for (uint32_t id = 0; id < stream_count; id++) {
    stream *s = &streams[id];
    s->first_host = read_number();
    s->unicast_hosts = read_number();
    s->broadcast = read_number();
    s->first_output = output_count;
    output_count += s->unicast_hosts + s->broadcast;
    uint32_t count = read_number();
    copies = realloc(copies, (copy_count + count) * sizeof *copies);
    require(copies, "realloc");
    while (count-- > 0) {
      uint32_t host = read_number();
      copies[copy_count++] = (copy){id, host, ipv4(INADDR_LOOPBACK, read_number())};
    }
  }
}

// The bytes depend on the run, the stream and the number alone, so the sink needs no copy of what was sent.
static void write_packet(uint8_t *to, uint32_t id, uint32_t number) {
  uint32_t head[] = {htonl(0x80600000 | (number & 0xffff)), htonl(number * 90), htonl(FIRST_SSRC + id), number, run};
  memcpy(to, head, sizeof head);
  memcpy(to + sizeof head, noise + (number * 31 + id * 17) % NOISE_BYTES, PACKET_BYTES - sizeof head);
}

static void send_copies(int fd, uint64_t from, int count) {
  static uint8_t packets[BATCH][PACKET_BYTES];
  static control controls[BATCH];
  struct mmsghdr messages[BATCH];
  struct iovec ranges[BATCH];
  int64_t at = sent_at ? now_ns(CLOCK_REALTIME) : 0;
  for (int i = 0; i < count; i++) {
    uint32_t round = (from + i) / copy_count;
    copy *c = &copies[(from + i) % copy_count];
    bool first_copy = c == copies || c[-1].stream != c->stream;
    if (first_copy && sent_at) sent_at[(size_t)round * stream_count + c->stream] = at;
    if (first_copy || i == 0) {
      write_packet(packets[i], c->stream, first_number + round);
      ranges[i] = (struct iovec){packets[i], PACKET_BYTES};
    } else {
      ranges[i] = ranges[i - 1];
    }
    struct in_pktinfo source = {.ipi_spec_dst.s_addr = htonl(FIRST_HOST + c->host)};
    controls[i].align = (struct cmsghdr){CMSG_LEN(sizeof source), IPPROTO_IP, IP_PKTINFO};
    memcpy(CMSG_DATA(&controls[i].align), &source, sizeof source);
    messages[i].msg_hdr = (struct msghdr){&c->to, sizeof c->to, &ranges[i], 1, &controls[i], CMSG_SPACE(sizeof source)};
  }
  require(sendmmsg(fd, messages, count, 0) == count, "sendmmsg");
}

static void check(struct msghdr *message, size_t length, bool broadcast) {
  const uint8_t *bytes = message->msg_iov->iov_base;
  if (broadcast) {
    if (length < INNER_HEADER_BYTES + 12) return (void)corrupt++;
    int port = bytes[22] << 8 | bytes[23];
    bytes += INNER_HEADER_BYTES;
    length -= INNER_HEADER_BYTES;
    if (port % 8 == REPAIR_PORT_IN_BLOCK) return (void)(repair_bytes += length);
    if (bytes[1] == RTCP_APP) return;
    if (length == PACKET_BYTES + FEC_TRAILER_BYTES) length = PACKET_BYTES;
  }
  uint32_t head[5];
  memcpy(head, bytes, sizeof head);
  if (head[4] != run) return; // left over from an earlier run, which counted it as lost
  uint32_t id = ntohl(head[2]) - FIRST_SSRC, number = head[3], round = number - first_number;
  uint8_t expected[PACKET_BYTES];
  write_packet(expected, id, number);
  if (length != PACKET_BYTES || id >= stream_count || memcmp(bytes, expected, length)) return (void)corrupt++;
  if (round >= rounds) return (void)corrupt++;

  uint32_t host = 0;
  struct timespec arrival = {0};
  for (struct cmsghdr *c = CMSG_FIRSTHDR(message); c; c = CMSG_NXTHDR(message, c)) {
    if (c->cmsg_level == SOL_SOCKET) memcpy(&arrival, CMSG_DATA(c), sizeof arrival);
    else host = ntohl(((struct in_pktinfo *)CMSG_DATA(c))->ipi_addr.s_addr) - FIRST_HOST;
  }
  const stream *s = &streams[id];
  uint32_t output = broadcast ? s->unicast_hosts : host - s->first_host;
  if (broadcast ? !s->broadcast : output >= s->unicast_hosts) return (void)misrouted++;
  uint8_t *mark = &seen[(size_t)round * output_count + s->first_output + output];
  if (*mark) return (void)duplicated++;
  *mark = 1;
  if (sent_at) {
    delays[delivered] = arrival.tv_sec * 1000000000LL + arrival.tv_nsec - sent_at[(size_t)round * stream_count + id];
  }
  delivered++;
}

static void drain(int fd, bool broadcast) {
  static uint8_t packets[BATCH][SLOT_BYTES];
  static control controls[BATCH];
  struct mmsghdr messages[BATCH];
  struct iovec ranges[BATCH];
  for (int got = BATCH; got == BATCH;) {
    for (int i = 0; i < BATCH; i++) {
      ranges[i] = (struct iovec){packets[i], SLOT_BYTES};
      messages[i].msg_hdr = (struct msghdr){NULL, 0, &ranges[i], 1, &controls[i], sizeof(control)};
    }
    got = recvmmsg(fd, messages, BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < got; i++) check(&messages[i].msg_hdr, messages[i].msg_len, broadcast);
  }
}

static int open_sink(int port) {
  int fd = open_udp(INADDR_ANY, port), on = 1;
  setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &(int){64 << 20}, sizeof(int)); // a bonus where it is allowed
  require(setsockopt(fd, IPPROTO_IP, IP_PKTINFO, &on, sizeof on) == 0, "IP_PKTINFO");
  // The kernel's stamp leaves out how long a packet waited for us to read it.
  if (sent_at) require(setsockopt(fd, SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on) == 0, "SO_TIMESTAMPNS");
  return fd;
}

static uint32_t drops_at(int fd) {
  uint32_t info[9] = {0};
  getsockopt(fd, SOL_SOCKET, SO_MEMINFO, info, &(socklen_t){sizeof info});
  return info[8];
}

static void sleep_ns(int64_t ns) { nanosleep(&(struct timespec){0, ns}, NULL); }

static int ascending(const void *a, const void *b) {
  return (*(uint32_t *)a > *(uint32_t *)b) - (*(uint32_t *)a < *(uint32_t *)b);
}

int main(int argc, char **argv) {
  require(argc == 5, "usage: generator PACKETS_PER_SECOND MILLISECONDS FIRST_NUMBER TIMED");
  double gap_ns = 1e9 / atof(argv[1]), duration_ns = atof(argv[2]) * 1e6;
  first_number = atol(argv[3]);
  run = getpid();
  read_plan();
  rounds = duration_ns / gap_ns / copy_count;
  if (rounds == 0) rounds = 1;
  seen = allocate(rounds, output_count);
  if (atoi(argv[4])) {
    sent_at = allocate((size_t)rounds * stream_count, sizeof *sent_at);
    delays = allocate((size_t)rounds * output_count, sizeof *delays);
  }
  for (size_t i = 0; i < sizeof noise; i++) noise[i] = random();
  int source = open_udp(INADDR_ANY, SOURCE_PORT), unicast = open_sink(UNICAST_PORT), mb2u = open_sink(MB2U_PORT);
  prctl(PR_SET_TIMERSLACK, 1);
  sleep_ns(20000000); // Stamping is switched on by a kernel worker, a moment after it is asked for.

  uint64_t sent = 0, total = (uint64_t)rounds * copy_count;
  int64_t start = now_ns(CLOCK_MONOTONIC), read_at = 0, now = 0;
  while (sent < total) {
    now = now_ns(CLOCK_MONOTONIC) - start;
    // A generator that cannot keep up stops on time, at the end of a round.
    if (now > duration_ns * 1.01) total = (sent + copy_count - 1) / copy_count * copy_count;
    uint64_t due = now / gap_ns + 1;
    if (due > total) due = total;
    if (due > sent) {
      int count = due - sent < BATCH ? due - sent : BATCH;
      send_copies(source, sent, count);
      sent += count;
    } else if (sent * gap_ns - now > SPIN_NS) {
      sleep_ns(sent * gap_ns - now < 2e6 ? sent * gap_ns - now - SPIN_NS / 2 : 1e6);
    }
    if (now - read_at >= READ_EVERY_NS) {
      drain(unicast, false);
      drain(mb2u, true);
      read_at = now;
    }
  }
  for (int64_t end = now_ns(CLOCK_MONOTONIC) + LINGER_NS; now_ns(CLOCK_MONOTONIC) < end;) {
    sleep_ns(READ_EVERY_NS * 4);
    drain(unicast, false);
    drain(mb2u, true);
  }

  bool timed = delays && delivered > 0;
  if (timed) qsort(delays, delivered, sizeof *delays, ascending);
  printf("{\"sent\":%lu,\"rounds\":%lu,\"seconds\":%.6f,\"expected\":%lu,\"delivered\":%lu,\"duplicated\":%lu,"
         "\"corrupt\":%lu,\"misrouted\":%lu,\"repairBytes\":%lu,\"sinkDrops\":%u,\"medianUs\":%.1f,\"p99Us\":%.1f}\n",
         sent, sent / copy_count, (now + gap_ns) / 1e9, sent / copy_count * output_count, delivered, duplicated, corrupt,
         misrouted, repair_bytes, drops_at(unicast) + drops_at(mb2u), timed ? delays[delivered / 2] / 1e3 : 0,
         timed ? delays[delivered * 99 / 100] / 1e3 : 0);
}
