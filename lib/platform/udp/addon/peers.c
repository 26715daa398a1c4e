#include "peers.h"
#include <stdlib.h>
#include <string.h>

// Only our own configuration adds entries, so a sender cannot lengthen a chain and no keyed hash is needed.
static int32_t *bucket_of(const peer_table *table, const address *a) {
  const uint64_t golden = 0x9e3779b97f4a7c15u;
  uint64_t hash;
  if (a->any.sa_family == AF_INET) {
    hash = (uint64_t)ntohl(a->v4.sin_addr.s_addr) << 16 | ntohs(a->v4.sin_port);
  } else {
    uint64_t halves[2];
    memcpy(halves, &a->v6.sin6_addr, sizeof halves);
    hash = (halves[0] * golden + halves[1]) ^ a->v6.sin6_port;
  }
  hash *= golden;
  hash = (hash ^ hash >> 32) * golden;
  return &table->buckets[(hash >> 32) & (table->capacity - 1)];
}

static bool same(const address *a, const address *b) {
  if (a->any.sa_family != b->any.sa_family) return false;
  if (a->any.sa_family == AF_INET) {
    return a->v4.sin_port == b->v4.sin_port && a->v4.sin_addr.s_addr == b->v4.sin_addr.s_addr;
  }
  return a->v6.sin6_port == b->v6.sin6_port && IN6_ARE_ADDR_EQUAL(&a->v6.sin6_addr, &b->v6.sin6_addr);
}

static void link_in(peer_table *table, int32_t id) {
  int32_t *bucket = bucket_of(table, &table->by_id[id].address);
  table->by_id[id].next = *bucket;
  *bucket = id;
}

static bool grow(peer_table *table, uint32_t id) {
  peer_table grown = {.capacity = 256};
  while (grown.capacity <= id) grown.capacity *= 2;
  grown.by_id = calloc(grown.capacity, sizeof *grown.by_id);
  grown.buckets = malloc(grown.capacity * sizeof *grown.buckets);
  if (!grown.by_id || !grown.buckets) {
    peers_free(&grown);
    return false;
  }
  memset(grown.buckets, 0xff, grown.capacity * sizeof *grown.buckets);
  for (uint32_t each = 0; each < table->capacity; each++) {
    if (!peers_get(table, each)) continue;
    grown.by_id[each] = table->by_id[each];
    link_in(&grown, each);
  }
  peers_free(table);
  *table = grown;
  return true;
}

bool peers_add(peer_table *table, int32_t id, const address *a) {
  if (id < 0 || ((uint32_t)id >= table->capacity && !grow(table, id))) return false;
  peers_remove(table, id);
  table->by_id[id] = (peer){.address = *a};
  link_in(table, id);
  return true;
}

void peers_remove(peer_table *table, int32_t id) {
  address *a = peers_get(table, id);
  if (!a) return;
  int32_t *link = bucket_of(table, a);
  while (*link != id) link = &table->by_id[*link].next;
  *link = table->by_id[id].next;
  a->any.sa_family = AF_UNSPEC;
}

int32_t peers_find(const peer_table *table, const address *a) {
  if (table->capacity == 0) return -1;
  int32_t id = *bucket_of(table, a);
  while (id >= 0 && !same(&table->by_id[id].address, a)) id = table->by_id[id].next;
  return id;
}

address *peers_get(const peer_table *table, int32_t id) {
  if ((uint32_t)id >= table->capacity) return NULL;
  address *a = &table->by_id[id].address;
  return a->any.sa_family == AF_UNSPEC ? NULL : a;
}

void peers_free(peer_table *table) {
  free(table->by_id);
  free(table->buckets);
  *table = (peer_table){0};
}
