#include "shim.h"

#include <sys/mman.h>
#include <unistd.h>

uint16_t shim_receive(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs,
		      struct shim_head *heads, uint16_t room)
{
	uint16_t count = rte_eth_rx_burst(port, queue, mbufs, room);

	for (uint16_t i = 0; i < count; i++) {
		heads[i].data = rte_pktmbuf_mtod(mbufs[i], const uint8_t *);
		heads[i].length = rte_pktmbuf_data_len(mbufs[i]);
		rte_prefetch0(heads[i].data);
	}
	return count;
}

uint16_t shim_send(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

uint64_t shim_cycles(void)
{
	return rte_rdtsc();
}

int shim_errno(void)
{
	return rte_errno;
}

struct rte_mempool *shim_pool_on_own_pages(const char *name, unsigned count, unsigned cache,
					   uint16_t room)
{
	unsigned size = sizeof(struct rte_mbuf) + room;
	unsigned flags = RTE_MEMPOOL_F_NO_IOVA_CONTIG;

	/* An mbuf that fills a page gets no padding, since under AF_XDP none may cross a page. */
	if (rte_mempool_calc_obj_size(size, RTE_MEMPOOL_F_NO_SPREAD, NULL) == (unsigned)getpagesize())
		flags |= RTE_MEMPOOL_F_NO_SPREAD;
	struct rte_mempool *pool = rte_mempool_create_empty(
		name, count, size, cache, sizeof(struct rte_pktmbuf_pool_private), SOCKET_ID_ANY, flags);
	if (pool == NULL)
		return NULL;

	size_t bytes = (size_t)(count + 1) * (pool->header_size + pool->elt_size + pool->trailer_size);
	char *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (pages != MAP_FAILED) {
		/* A kernel without transparent huge pages refuses, and is merely slower. */
		madvise(pages, bytes, MADV_HUGEPAGE);
		memset(pages, 0, bytes);
		if (rte_mempool_populate_iova(pool, pages, RTE_BAD_IOVA, bytes, NULL, NULL) == (int)count) {
			rte_pktmbuf_pool_init(pool, NULL);
			rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
			return pool;
		}
	}
	rte_mempool_free(pool);
	if (pages != MAP_FAILED)
		munmap(pages, bytes);
	rte_errno = ENOMEM;
	return NULL;
}

int shim_link_get(uint16_t port, struct shim_link *link)
{
	struct rte_eth_link state = {0};
	int code = rte_eth_link_get_nowait(port, &state);

	link->is_up = state.link_status == RTE_ETH_LINK_UP;
	link->megabits = state.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : state.link_speed;
	return code;
}

int shim_pause_frames_off(uint16_t port)
{
	struct rte_eth_fc_conf flow_control = {0};
	int code = rte_eth_dev_flow_ctrl_get(port, &flow_control);

	if (code != 0 || flow_control.mode == RTE_ETH_FC_NONE)
		return code;
	flow_control.mode = RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &flow_control);
}
