#include "engine.h"
#include <sys/epoll.h>

// What one socket may deliver before it goes to the back of its lane's queue.
#define TURN_PACKETS 64

static void enqueue(engine *e, int priority, int32_t id) {
  lane *l = &e->lanes[priority];
  udp_socket *s = &e->sockets[id];
  if (s->waiting[priority]) return;
  s->waiting[priority] = true;
  s->next_waiting[priority] = -1;
  if (l->first_waiting < 0) l->first_waiting = id;
  else e->sockets[l->last_waiting].next_waiting[priority] = id;
  l->last_waiting = id;
}

// epoll is edge-triggered: it names a socket once, and the queue remembers it until a read comes up short.
static void collect(engine *e, int priority) {
  struct epoll_event events[BATCH_PACKETS];
  int ready;
  uint32_t collected = 0;
  do {
    ready = epoll_wait(e->lanes[priority].epoll_fd, events, BATCH_PACKETS, 0);
    for (int i = 0; i < ready; i++) enqueue(e, priority, events[i].data.u32);
  } while (ready == BATCH_PACKETS && (collected += ready) < e->open_sockets);
}

// Describes `got` datagrams that were read into the slots from `count` on, and returns the new count.
static int describe(engine *e, int32_t id, int count, int got) {
  for (int slot = count; slot < count + got; slot++) {
    struct mmsghdr *read = &e->reads[slot];
    read->msg_hdr.msg_namelen = sizeof(address);
    // Rows and slots stay in step, so a cut datagram becomes an empty one from nobody.
    bool cut = read->msg_hdr.msg_flags & MSG_TRUNC;
    e->received[slot] = (packet){.socket = id,
                                 .peer = cut ? -1 : peers_find(&e->peers, &e->sources[slot]),
                                 .offset = slot * e->slot_bytes,
                                 .length = cut ? 0 : read->msg_len};
    e->truncated += cut;
    e->received_bytes += e->received[slot].length;
  }
  e->received_packets += got;
  return count + got;
}

static int read_lane(engine *e, int priority, int count, int limit) {
  lane *l = &e->lanes[priority];
  while (count < limit && l->first_waiting >= 0) {
    int32_t id = l->first_waiting;
    udp_socket *s = &e->sockets[id];
    l->first_waiting = s->next_waiting[priority];
    s->waiting[priority] = false;
    if (s->fd < 0) continue;
    int wanted = limit - count < TURN_PACKETS ? limit - count : TURN_PACKETS;
    int got = recvmmsg(s->fd, &e->reads[count], wanted, MSG_DONTWAIT, NULL);
    if (got > 0) count = describe(e, id, count, got);
    if (got == wanted) enqueue(e, priority, id);
  }
  return count;
}

int engine_receive(engine *e, bool look) {
  collect(e, URGENT);
  if (look) collect(e, ORDINARY);
  // Urgent sockets come first, but a flood on them leaves the others half of each batch.
  int limit = e->lanes[ORDINARY].first_waiting < 0 ? BATCH_PACKETS : BATCH_PACKETS / 2;
  int count = read_lane(e, URGENT, 0, limit);
  count = read_lane(e, ORDINARY, count, BATCH_PACKETS);
  return read_lane(e, URGENT, count, BATCH_PACKETS);
}
