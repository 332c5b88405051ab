/* What bindgen cannot reach: DPDK's inline functions, and constants made by macros. */
#pragma once

#include <stdbool.h>

#include <rte_cycles.h>
#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_launch.h>
#include <rte_mbuf.h>

static const uint64_t SHIM_RSS_FLOWS = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP;
static const uint64_t SHIM_RX_SCATTER = RTE_ETH_RX_OFFLOAD_SCATTER;
static const uint64_t SHIM_TX_MULTI_SEGS = RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
static const uint16_t SHIM_HEADROOM = RTE_PKTMBUF_HEADROOM;

/* The bytes of a frame's first segment. With it, Rust needs no knowledge of an mbuf's layout. */
struct shim_head {
	const uint8_t *data;
	size_t length;
};

/* Receives up to `room` frames, describes each in `heads` and prefetches its headers. */
uint16_t shim_receive(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs,
		      struct shim_head *heads, uint16_t room);
uint16_t shim_send(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
/* Like rte_pktmbuf_pool_create, but on transparent huge pages that no device can reach. */
struct rte_mempool *shim_pool_on_own_pages(const char *name, unsigned count, unsigned cache,
					   uint16_t room);
uint64_t shim_cycles(void);
int shim_errno(void);

/* DPDK's own description of a link is made of bit fields, which differ between its versions. */
struct shim_link {
	bool is_up;
	/* 0 if the driver does not know. */
	uint32_t megabits;
};

/* Never waits for the link to settle. Gives 0, or a negative error. */
int shim_link_get(uint16_t port, struct shim_link *link);
/* Has the NIC neither send nor heed pause frames. Gives 0, or a negative error. */
int shim_pause_frames_off(uint16_t port);
