// What the generator and the C relay agree on. traffic.ts has the same addresses. The ports are fixed
// because the benchmark has a network namespace to itself.
#pragma once
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define FIRST_HOST 0x7f400000u // 127.64.0.0: each member has a loopback address of its own
#define SOURCE_PORT 5000
#define UNICAST_PORT 6000
#define MB2U_PORT 7000

#define PACKET_BYTES 1200
#define INNER_HEADER_BYTES 28
#define FEC_TRAILER_BYTES 4
#define REPAIR_PORT_IN_BLOCK 6
#define RTCP_APP 204
#define SLOT_BYTES 1600
#define BATCH 64

static inline void require(bool holds, const char *what) {
  if (holds) return;
  perror(what);
  exit(1);
}

static inline uint32_t read_number(void) {
  uint32_t value;
  require(scanf("%u", &value) == 1, "the plan ends early");
  return value;
}

static inline struct sockaddr_in ipv4(uint32_t host, int port) {
  return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(host)};
}

// With the buffers that the edge asks for.
static inline int open_udp(uint32_t host, int port) {
  int fd = socket(AF_INET, SOCK_DGRAM, 0), bytes = 4 << 20;
  struct sockaddr_in local = ipv4(host, port);
  require(fd >= 0 && bind(fd, (struct sockaddr *)&local, sizeof local) == 0, "bind");
  setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
  setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
  return fd;
}
