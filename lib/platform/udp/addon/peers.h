// Remote addresses by id, and ids by address.
#pragma once
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} address;

static inline socklen_t address_length(const address *a) {
  return a->any.sa_family == AF_INET ? sizeof a->v4 : sizeof a->v6;
}

typedef struct {
  address address; // AF_UNSPEC while the id is unused
  int32_t next;    // in the same bucket, or -1
  bool unsegmented; // its route has refused a segmented send
} peer;

typedef struct {
  peer *by_id;
  int32_t *buckets;
  uint32_t capacity; // of both arrays; a power of two
} peer_table;

bool peers_add(peer_table *table, int32_t id, const address *a);
void peers_remove(peer_table *table, int32_t id);
// Returns -1 for an address that was not added.
int32_t peers_find(const peer_table *table, const address *a);
// Returns NULL for an id that is not in use.
address *peers_get(const peer_table *table, int32_t id);
void peers_free(peer_table *table);
