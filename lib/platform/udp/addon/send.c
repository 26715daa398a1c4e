#include "engine.h"
#include <errno.h>

#define CALL_PACKETS 256

static void count_error(engine *e, int error, int packets) {
  e->send_errors[error < ERRNO_LIMIT ? error : EIO] += packets;
}

static void send_all(engine *e, int fd, struct mmsghdr *messages, int count) {
  for (int done = 0; done < count;) {
    int sent = sendmmsg(fd, messages + done, count - done, MSG_DONTWAIT);
    if (sent <= 0) {
      // Late media is worthless, so nothing waits for a full buffer. Other errors concern one destination.
      int lost = errno == EAGAIN ? count - done : 1;
      count_error(e, errno, lost);
      done += lost;
      continue;
    }
    e->sent_packets += sent;
    while (sent-- > 0) e->sent_bytes += messages[done++].msg_len;
  }
}

static void send_from(engine *e, udp_socket *s) {
  struct mmsghdr messages[CALL_PACKETS];
  struct iovec ranges[CALL_PACKETS];
  int count = 0;
  for (int32_t row = s->first_out; row >= 0; row = e->next_out[row]) {
    const packet *p = &e->outgoing[row];
    address *to = peers_get(&e->peers, p->peer);
    ranges[count] = (struct iovec){e->slab + p->offset, p->length};
    messages[count].msg_hdr = (struct msghdr){
        .msg_name = to, .msg_namelen = address_length(to), .msg_iov = &ranges[count], .msg_iovlen = 1};
    if (++count == CALL_PACKETS) {
      send_all(e, s->fd, messages, count);
      count = 0;
    }
  }
  send_all(e, s->fd, messages, count);
  s->first_out = -1;
}

static int check(const engine *e, const packet *p) {
  if (!engine_socket(e, p->socket)) return EBADF;
  if (!peers_get(&e->peers, p->peer)) return EDESTADDRREQ;
  if (p->offset < 0 || p->length < 0 || (size_t)p->offset + p->length > e->slab_bytes) return EFAULT;
  return 0;
}

// Chains the rows of each socket, so that a socket costs one system call however its rows are interleaved.
void engine_send(engine *e, int count) {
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
  for (int i = 0; i < sender_count; i++) send_from(e, senders[i]);
}
