// The limit: epoll, recvmmsg and sendmmsg with nothing around them. It checks no source and counts nothing.
//
//   relay POLL_MICROSECONDS < plan
//
// The plan is the count of streams, then for each: HOST BROADCAST SOCKETS. A stream is forwarded to its
// host, or with BROADCAST its first copies go out over MB2-U. Prints the port of each socket on one line.
// With a poll time it sleeps between rounds while traffic flows, as the edge does under load.
#include "wire.h"
#include <sys/epoll.h>
#include <unistd.h>

#define WINDOW 4096
#define EVENTS 256

typedef struct {
  int out;
  bool broadcast;
  struct sockaddr_in to;
  uint32_t seen[WINDOW]; // the timestamp last seen with each sequence number, plus one
} stream;

typedef struct {
  int fd;
  stream *stream;
} input;

// IPv4 and UDP from 127.0.0.1:41002 to 239.192.0.1:41002, for PACKET_BYTES of payload and no UDP checksum.
static const uint8_t INNER_HEADER[INNER_HEADER_BYTES] = {0x45, 0, 0x04, 0xcc, 0,   0, 0, 0, 64,   17,   0x07, 0x5f, 127,  0,
                                                         0,    1, 239,  192,  0,   1, 0xa0, 0x2a, 0xa0, 0x2a, 0x04, 0xb8, 0, 0};

static uint8_t slots[BATCH][SLOT_BYTES];
static struct iovec read_ranges[BATCH];
static struct mmsghdr reads[BATCH];

static bool is_first_copy(stream *s, const uint8_t *rtp) {
  uint32_t timestamp, *seen = &s->seen[(rtp[2] << 8 | rtp[3]) % WINDOW];
  memcpy(&timestamp, rtp + 4, sizeof timestamp);
  if (*seen == timestamp + 1) return false;
  *seen = timestamp + 1;
  return true;
}

// Returns whether the socket may hold more.
static bool relay(const input *in) {
  stream *s = in->stream;
  struct mmsghdr writes[BATCH];
  struct iovec ranges[BATCH];
  int got = recvmmsg(in->fd, reads, BATCH, MSG_DONTWAIT, NULL), count = 0;
  for (int i = 0; i < got; i++) {
    uint8_t *rtp = read_ranges[i].iov_base;
    if (s->broadcast && !is_first_copy(s, rtp)) continue;
    int header = s->broadcast ? INNER_HEADER_BYTES : 0;
    ranges[count] = (struct iovec){rtp - header, reads[i].msg_len + header};
    writes[count].msg_hdr = (struct msghdr){&s->to, sizeof s->to, &ranges[count], 1};
    count++;
  }
  if (count > 0) sendmmsg(s->out, writes, count, 0);
  return got == BATCH;
}

static void open_streams(int epoll_fd) {
  int mb2u = open_udp(INADDR_LOOPBACK, 0);
  for (uint32_t count = read_number(); count > 0; count--) {
    stream *s = calloc(1, sizeof *s);
    require(s, "calloc");
    uint32_t host = FIRST_HOST + read_number();
    s->broadcast = read_number();
    s->to = s->broadcast ? ipv4(INADDR_LOOPBACK, MB2U_PORT) : ipv4(host, UNICAST_PORT);
    s->out = s->broadcast ? mb2u : open_udp(INADDR_LOOPBACK, 0);
    for (uint32_t sockets = read_number(); sockets > 0; sockets--) {
      input *in = malloc(sizeof *in);
      require(in, "malloc");
      *in = (input){open_udp(INADDR_LOOPBACK, 0), s};
      struct sockaddr_in local;
      getsockname(in->fd, (struct sockaddr *)&local, &(socklen_t){sizeof local});
      require(epoll_ctl(epoll_fd, EPOLL_CTL_ADD, in->fd, &(struct epoll_event){EPOLLIN, {.ptr = in}}) == 0, "epoll");
      printf("%d ", ntohs(local.sin_port));
    }
  }
  printf("\n");
  fflush(stdout);
}

int main(int argc, char **argv) {
  require(argc == 2, "usage: relay POLL_MICROSECONDS");
  int poll_us = atoi(argv[1]), epoll_fd = epoll_create1(0);
  for (int i = 0; i < BATCH; i++) {
    memcpy(slots[i], INNER_HEADER, INNER_HEADER_BYTES);
    read_ranges[i] = (struct iovec){slots[i] + INNER_HEADER_BYTES, SLOT_BYTES - INNER_HEADER_BYTES};
    reads[i].msg_hdr = (struct msghdr){.msg_iov = &read_ranges[i], .msg_iovlen = 1};
  }
  open_streams(epoll_fd);
  for (;;) {
    struct epoll_event events[EVENTS];
    int ready = epoll_wait(epoll_fd, events, EVENTS, -1);
    bool more = ready == EVENTS;
    for (int i = 0; i < ready; i++) more |= relay(events[i].data.ptr);
    if (poll_us > 0 && !more) usleep(poll_us);
  }
}
