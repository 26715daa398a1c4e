// Sockets read and written in batches. Nothing here knows Node. Failures return a negative errno.
#pragma once
#include "peers.h"
#include <netinet/udp.h>
#include <stddef.h>
#include <sys/socket.h>

#define BATCH_PACKETS 256
#define OUTGOING_PACKETS 4096
#define MAX_DATAGRAM_BYTES 65535
#define ERRNO_LIMIT 160

// A row of the `received` and `outgoing` tables.
typedef struct {
  int32_t socket, peer, offset, length;
} packet;

typedef struct {
  int fd; // -1 while the id is unused
  uint32_t drops_seen;
  // Links into a lane's queue. They outlive the descriptor: a stale turn costs one empty read.
  bool waiting[2];
  int32_t next_waiting[2];
  // The rows of `outgoing` for this socket, during a send.
  int32_t first_out, last_out;
} udp_socket;

enum { URGENT, ORDINARY };

// Sockets of one priority. Those that may hold packets wait in a queue and are read in turn.
typedef struct {
  int epoll_fd;
  int32_t first_waiting, last_waiting;
} lane;

typedef struct {
  address local;
  int receive_buffer, send_buffer; // asked for (0: the default), then granted
  bool urgent;
  const char *multicast_interface; // an IPv4 address, an interface's name for IPv6, or empty
  int multicast_ttl;
} socket_request;

typedef struct {
  uint8_t *slab;
  size_t slab_bytes, slot_bytes;
  packet *received;
  const packet *outgoing;

  lane lanes[2];
  udp_socket *sockets;
  uint32_t socket_capacity, open_sockets;
  peer_table peers;
  bool can_segment;

  struct mmsghdr reads[BATCH_PACKETS];
  struct iovec slots[BATCH_PACKETS];
  address sources[BATCH_PACKETS];
  int32_t next_out[OUTGOING_PACKETS];

  uint64_t received_packets, received_bytes, sent_packets, sent_bytes, truncated, kernel_drops;
  uint64_t send_errors[ERRNO_LIMIT];
} engine;

// Expects the shared memory to be set and all else zero. `engine_stop` follows, whatever the result.
int engine_start(engine *e);
void engine_stop(engine *e);
int engine_open(engine *e, int32_t id, socket_request *request);
void engine_close(engine *e, int32_t id);
void engine_count_drops(engine *e);
// A result below BATCH_PACKETS means that every socket is empty or will wake its lane's epoll.
// Without `look`, only the ordinary sockets that were already waiting are read.
int engine_receive(engine *e, bool look);
// With `segment`, a run of equal packets to one peer crosses the kernel's stack once (UDP_SEGMENT).
void engine_send(engine *e, int count, bool segment);

static inline udp_socket *engine_socket(const engine *e, int32_t id) {
  return (uint32_t)id < e->socket_capacity && e->sockets[id].fd >= 0 ? &e->sockets[id] : NULL;
}
