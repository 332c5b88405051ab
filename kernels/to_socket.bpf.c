/* The XDP program under dpdk.bypass. While its switch is on, it hands each frame to its queue's
 * socket. Otherwise, or without a socket as after a crash, the frame goes on to the kernel, and so
 * to the bypass.
 *
 * libxdp's own program has no switch, so frames would wait in the sockets until the lcores start.
 * Loading that one also takes CAP_SYS_ADMIN. */

/* The kernel's numbers, from linux/bpf.h, which does not compile for this target everywhere. */
enum { BPF_MAP_TYPE_ARRAY = 2, BPF_MAP_TYPE_XSKMAP = 17 };
enum { BPF_FUNC_MAP_LOOKUP_ELEM = 1, BPF_FUNC_REDIRECT_MAP = 51 };
enum { XDP_PASS = 2 };

struct xdp_md {
	unsigned data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

static void *(*lookup)(void *map, const void *key) = (void *)BPF_FUNC_MAP_LOOKUP_ELEM;
static long (*redirect_map)(void *map, unsigned long key,
			    unsigned long otherwise) = (void *)BPF_FUNC_REDIRECT_MAP;

/* libbpf reads a map's numbers from the lengths of these arrays. DPDK looks for this name. */
struct {
	int (*type)[BPF_MAP_TYPE_XSKMAP];
	int (*max_entries)[1024];
	int (*key_size)[4];
	int (*value_size)[4];
} xsks_map __attribute__((section(".maps"), used));

/* One word, which is 0 at first. Eal::switch_xdp finds this map by its shape. */
struct {
	int (*type)[BPF_MAP_TYPE_ARRAY];
	int (*max_entries)[1];
	int (*key_size)[4];
	int (*value_size)[4];
} vate_switch __attribute__((section(".maps"), used));

__attribute__((section("xdp"), used)) int vate_to_socket(struct xdp_md *frame)
{
	unsigned first = 0;
	unsigned *is_on = lookup(&vate_switch, &first);

	if (is_on == 0 || *is_on == 0)
		return XDP_PASS;
	return redirect_map(&xsks_map, frame->rx_queue_index, XDP_PASS);
}
