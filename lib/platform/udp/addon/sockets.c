#include "engine.h"
#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

// From linux/sock_diag.h, which musl systems often lack.
enum { MEMINFO_DROPS = 8 };

int engine_start(engine *e) {
  for (int i = 0; i < BATCH_PACKETS; i++) {
    e->slots[i] = (struct iovec){e->slab + i * e->slot_bytes, MAX_DATAGRAM_BYTES};
    e->reads[i].msg_hdr = (struct msghdr){
        .msg_name = &e->sources[i], .msg_namelen = sizeof(address), .msg_iov = &e->slots[i], .msg_iovlen = 1};
  }
  int status = 0;
  for (int i = URGENT; i <= ORDINARY; i++) {
    e->lanes[i] = (lane){epoll_create1(EPOLL_CLOEXEC), -1, -1};
    if (e->lanes[i].epoll_fd < 0) status = -errno;
  }
  return status;
}

void engine_stop(engine *e) {
  for (uint32_t id = 0; id < e->socket_capacity; id++) engine_close(e, id);
  for (int i = URGENT; i <= ORDINARY; i++) {
    if (e->lanes[i].epoll_fd >= 0) close(e->lanes[i].epoll_fd);
  }
  free(e->sockets);
  peers_free(&e->peers);
}

static bool make_room(engine *e, uint32_t id) {
  if (id < e->socket_capacity) return true;
  uint32_t capacity = 2 * id + 1;
  udp_socket *sockets = realloc(e->sockets, (size_t)capacity * sizeof *sockets);
  if (!sockets) return false;
  while (e->socket_capacity < capacity) sockets[e->socket_capacity++] = (udp_socket){.fd = -1, .first_out = -1};
  e->sockets = sockets;
  return true;
}

static bool set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

static bool size_buffer(int fd, int name, int *bytes) {
  if (*bytes > 0 && !set_option(fd, SOL_SOCKET, name, *bytes)) return false;
  if (getsockopt(fd, SOL_SOCKET, name, bytes, &(socklen_t){sizeof *bytes}) != 0) return false;
  *bytes /= 2; // Linux doubles the request to cover its bookkeeping.
  return true;
}

static bool route_multicast(int fd, const socket_request *request) {
  if (request->local.any.sa_family == AF_INET6) {
    unsigned index = if_nametoindex(request->multicast_interface);
    return index != 0 && set_option(fd, IPPROTO_IPV6, IPV6_MULTICAST_IF, index) &&
           set_option(fd, IPPROTO_IPV6, IPV6_MULTICAST_HOPS, request->multicast_ttl);
  }
  struct in_addr local;
  errno = EINVAL;
  return inet_pton(AF_INET, request->multicast_interface, &local) == 1 &&
         setsockopt(fd, IPPROTO_IP, IP_MULTICAST_IF, &local, sizeof local) == 0 &&
         set_option(fd, IPPROTO_IP, IP_MULTICAST_TTL, request->multicast_ttl);
}

int engine_open(engine *e, int32_t id, socket_request *request) {
  if (id < 0 || engine_socket(e, id)) return -EINVAL;
  if (!make_room(e, id)) return -ENOMEM;
  address *local = &request->local;
  int fd = socket(local->any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return -errno;
  struct epoll_event event = {.events = EPOLLIN | EPOLLET, .data.u32 = id};
  bool ready = (local->any.sa_family == AF_INET || set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1)) &&
               size_buffer(fd, SO_RCVBUF, &request->receive_buffer) &&
               size_buffer(fd, SO_SNDBUF, &request->send_buffer) &&
               bind(fd, &local->any, address_length(local)) == 0 &&
               getsockname(fd, &local->any, &(socklen_t){sizeof *local}) == 0 &&
               (request->multicast_interface[0] == '\0' || route_multicast(fd, request)) &&
               epoll_ctl(e->lanes[request->urgent ? URGENT : ORDINARY].epoll_fd, EPOLL_CTL_ADD, fd, &event) == 0;
  if (!ready) {
    int status = -errno;
    close(fd);
    return status;
  }
  // A kernel that does not know the option would send a run as one datagram.
  e->can_segment = set_option(fd, SOL_UDP, UDP_SEGMENT, 0);
  e->sockets[id].fd = fd;
  e->sockets[id].drops_seen = 0;
  e->open_sockets++;
  return 0;
}

static void count_drops(engine *e, udp_socket *s) {
  uint32_t info[MEMINFO_DROPS + 1];
  socklen_t length = sizeof info;
  if (getsockopt(s->fd, SOL_SOCKET, SO_MEMINFO, info, &length) != 0 || length < sizeof info) return;
  e->kernel_drops += (uint32_t)(info[MEMINFO_DROPS] - s->drops_seen);
  s->drops_seen = info[MEMINFO_DROPS];
}

void engine_count_drops(engine *e) {
  for (uint32_t id = 0; id < e->socket_capacity; id++) {
    if (e->sockets[id].fd >= 0) count_drops(e, &e->sockets[id]);
  }
}

void engine_close(engine *e, int32_t id) {
  udp_socket *s = engine_socket(e, id);
  if (!s) return;
  count_drops(e, s);
  close(s->fd);
  s->fd = -1;
  e->open_sockets--;
}
