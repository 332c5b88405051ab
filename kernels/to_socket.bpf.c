/* The XDP program under dpdk.bypass. It hands each frame to its queue's socket. Without one, as
 * after a crash, the frame goes on to the kernel, and so to the bypass.
 *
 * libxdp's own program does the same, but loading that one takes CAP_SYS_ADMIN. */

/* The kernel's numbers, from linux/bpf.h, which does not compile for this target everywhere. */
enum { BPF_MAP_TYPE_XSKMAP = 17, BPF_FUNC_REDIRECT_MAP = 51, XDP_PASS = 2 };

struct xdp_md {
	unsigned data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

static long (*redirect_map)(void *map, unsigned long key,
			    unsigned long otherwise) = (void *)BPF_FUNC_REDIRECT_MAP;

/* libbpf reads a map's numbers from the lengths of these arrays. DPDK looks for this name. */
struct {
	int (*type)[BPF_MAP_TYPE_XSKMAP];
	int (*max_entries)[1024];
	int (*key_size)[4];
	int (*value_size)[4];
} xsks_map __attribute__((section(".maps"), used));

__attribute__((section("xdp"), used)) int vate_to_socket(struct xdp_md *frame)
{
	return redirect_map(&xsks_map, frame->rx_queue_index, XDP_PASS);
}
