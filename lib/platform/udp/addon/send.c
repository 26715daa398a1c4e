#include "engine.h"
#include <errno.h>
#include <string.h>

#define CALL_PACKETS 256
#define RUN_PACKETS 64
#define RUN_BYTES 65000

// The messages of one sendmmsg. Each is one packet or a run, with one range for each packet.
typedef struct {
  int fd, message_count, range_count;
  struct mmsghdr messages[CALL_PACKETS];
  struct iovec ranges[CALL_PACKETS];
  peer *peers[CALL_PACKETS];
  _Alignas(struct cmsghdr) char controls[CALL_PACKETS][CMSG_SPACE(sizeof(uint16_t))];
} send_call;

static void count_error(engine *e, int error, int packets) {
  e->send_errors[error < ERRNO_LIMIT ? error : EIO] += packets;
}

// Returns whether any of them went.
static bool send_singly(engine *e, int fd, const struct msghdr *run) {
  uint64_t before = e->sent_packets;
  for (size_t i = 0; i < run->msg_iovlen; i++) {
    const struct iovec *range = &run->msg_iov[i];
    if (sendto(fd, range->iov_base, range->iov_len, MSG_DONTWAIT, run->msg_name, run->msg_namelen) < 0) {
      count_error(e, errno, 1);
      continue;
    }
    e->sent_packets++;
    e->sent_bytes += range->iov_len;
  }
  return e->sent_packets > before;
}

static void send_messages(engine *e, send_call *c) {
  for (int done = 0; done < c->message_count;) {
    int sent = sendmmsg(c->fd, c->messages + done, c->message_count - done, MSG_DONTWAIT);
    const struct msghdr *first = &c->messages[done].msg_hdr;
    if (sent > 0) {
      for (; sent > 0; sent--, done++) {
        e->sent_packets += c->messages[done].msg_hdr.msg_iovlen;
        e->sent_bytes += c->messages[done].msg_len;
      }
    } else if (errno == EAGAIN) {
      // Late media is worthless, so nothing waits for a full buffer.
      count_error(e, EAGAIN, c->ranges + c->range_count - first->msg_iov);
      return;
    } else {
      // The error concerns one destination. A run also fails above the path's MTU, or over IPsec.
      if (first->msg_iovlen == 1) count_error(e, errno, 1);
      else if (send_singly(e, c->fd, first)) c->peers[done]->unsegmented = true;
      done++;
    }
  }
}

static void finish(engine *e, send_call *c) {
  // sendto has less to copy in than sendmmsg.
  if (c->range_count == 1) send_singly(e, c->fd, &c->messages[0].msg_hdr);
  else send_messages(e, c);
  c->message_count = c->range_count = 0;
}

// The kernel cuts a run at multiples of its first packet's length, so only the last may be shorter.
static bool extend_run(send_call *c, const peer *to, size_t length) {
  int last = c->message_count - 1;
  if (last < 0 || c->peers[last] != to || to->unsegmented) return false;
  struct msghdr *run = &c->messages[last].msg_hdr;
  size_t step = run->msg_iov[0].iov_len, packets = run->msg_iovlen;
  if (length == 0 || length > step || run->msg_iov[packets - 1].iov_len != step) return false;
  if (packets == RUN_PACKETS || packets * step + length > RUN_BYTES) return false;
  run->msg_iovlen++;
  run->msg_control = c->controls[last];
  run->msg_controllen = sizeof c->controls[last];
  struct cmsghdr *control = run->msg_control;
  *control = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof(uint16_t)), .cmsg_level = SOL_UDP, .cmsg_type = UDP_SEGMENT};
  memcpy(CMSG_DATA(control), &(uint16_t){step}, sizeof(uint16_t));
  return true;
}

static void send_from(engine *e, udp_socket *s, bool segment) {
  send_call c;
  c.fd = s->fd;
  c.message_count = c.range_count = 0;
  for (int32_t row = s->first_out; row >= 0; row = e->next_out[row]) {
    const packet *p = &e->outgoing[row];
    peer *to = &e->peers.by_id[p->peer];
    struct iovec *range = &c.ranges[c.range_count++];
    *range = (struct iovec){e->slab + p->offset, p->length};
    if (!segment || !extend_run(&c, to, p->length)) {
      c.peers[c.message_count] = to;
      c.messages[c.message_count++].msg_hdr = (struct msghdr){
          .msg_name = &to->address, .msg_namelen = address_length(&to->address), .msg_iov = range, .msg_iovlen = 1};
    }
    if (c.range_count == CALL_PACKETS) finish(e, &c);
  }
  finish(e, &c);
  s->first_out = -1;
}

static int check(const engine *e, const packet *p) {
  if (!engine_socket(e, p->socket)) return EBADF;
  if (!peers_get(&e->peers, p->peer)) return EDESTADDRREQ;
  if (p->offset < 0 || p->length < 0 || (size_t)p->offset + p->length > e->slab_bytes) return EFAULT;
  return 0;
}

// Chains the rows of each socket, so that a socket costs one system call however its rows are interleaved.
void engine_send(engine *e, int count, bool segment) {
  udp_socket *senders[OUTGOING_PACKETS];
  int sender_count = 0;
  for (int32_t row = 0; row < count; row++) {
    int error = check(e, &e->outgoing[row]);
    if (error) {
      count_error(e, error, 1);
      continue;
    }
    udp_socket *s = &e->sockets[e->outgoing[row].socket];
    if (s->first_out < 0) {
      s->first_out = row;
      senders[sender_count++] = s;
    } else {
      e->next_out[s->last_out] = row;
    }
    s->last_out = row;
    e->next_out[row] = -1;
  }
  for (int i = 0; i < sender_count; i++) send_from(e, senders[i], segment && e->can_segment);
}
