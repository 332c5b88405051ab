#include "shim.h"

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
