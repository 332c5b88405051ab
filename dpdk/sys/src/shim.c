#include "shim.h"

#include <sys/mman.h>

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
	struct rte_mempool *pool = rte_mempool_create_empty(
		name, count, sizeof(struct rte_mbuf) + room, cache,
		sizeof(struct rte_pktmbuf_pool_private), SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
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
