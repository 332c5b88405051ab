#include "interface.h"

#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/bpf.h>
#include <linux/ethtool.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>

/* netdevice(7): these calls work on any socket. */
static int ask(const char *name, unsigned long call, struct ifreq *request)
{
	int any_socket = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (any_socket < 0)
		return -errno;

	snprintf(request->ifr_name, sizeof(request->ifr_name), "%s", name);
	int code = ioctl(any_socket, call, request) < 0 ? -errno : 0;
	close(any_socket);
	return code;
}

static int ask_ethtool(const char *name, uint32_t command, uint32_t *word)
{
	struct ethtool_value value = {.cmd = command, .data = *word};
	struct ifreq request = {.ifr_data = (void *)&value};
	int code = ask(name, SIOCETHTOOL, &request);

	*word = value.data;
	return code;
}

/* Each setting is one bit of a word that is read and written whole. */
static const uint32_t BIT_OF[] = {
	[SHIM_ENABLED] = IFF_UP,
	[SHIM_PROMISCUOUS] = IFF_PROMISC,
	[SHIM_GRO] = 1,
	[SHIM_LRO] = ETH_FLAG_LRO,
	[SHIM_VLAN_STRIPPING] = ETH_FLAG_RXVLAN,
};

static bool is_offload(enum shim_setting setting)
{
	return setting == SHIM_GRO || setting == SHIM_LRO || setting == SHIM_VLAN_STRIPPING;
}

static int read_word(const char *name, enum shim_setting setting, uint32_t *word)
{
	if (is_offload(setting))
		return ask_ethtool(name, setting == SHIM_GRO ? ETHTOOL_GGRO : ETHTOOL_GFLAGS, word);

	struct ifreq request = {0};
	int code = ask(name, SIOCGIFFLAGS, &request);
	*word = (uint16_t)request.ifr_flags;
	return code;
}

static int write_word(const char *name, enum shim_setting setting, uint32_t word)
{
	if (is_offload(setting))
		return ask_ethtool(name, setting == SHIM_GRO ? ETHTOOL_SGRO : ETHTOOL_SFLAGS, &word);

	struct ifreq request = {.ifr_flags = (short)word};
	return ask(name, SIOCSIFFLAGS, &request);
}

int shim_interface_get(const char *name, enum shim_setting setting)
{
	uint32_t word = 0;
	int code = read_word(name, setting, &word);

	return code < 0 ? code : (word & BIT_OF[setting]) != 0;
}

int shim_interface_set(const char *name, enum shim_setting setting, bool on)
{
	uint32_t word = 0;
	int code = read_word(name, setting, &word);
	uint32_t wanted = on ? word | BIT_OF[setting] : word & ~BIT_OF[setting];

	return code < 0 || wanted == word ? code : write_word(name, setting, wanted);
}

int shim_interface_has_link(const char *name)
{
	/* The driver knows at once, whereas IFF_RUNNING can follow a second later. */
	uint32_t word = 0;
	if (ask_ethtool(name, ETHTOOL_GLINK, &word) == 0)
		return word != 0;

	int code = read_word(name, SHIM_ENABLED, &word);
	return code < 0 ? code : (word & IFF_RUNNING) != 0;
}

int shim_interface_is_ethernet(const char *name)
{
	struct ifreq request = {0};
	int code = ask(name, SIOCGIFHWADDR, &request);
	sa_family_t link = request.ifr_hwaddr.sa_family;

	return code < 0 ? code : link == ARPHRD_ETHER || link == ARPHRD_LOOPBACK;
}

unsigned shim_interface_index(const char *name)
{
	return if_nametoindex(name);
}

void shim_interface_queues(const char *name, uint32_t *combined, uint32_t *receiving_only)
{
	struct ethtool_channels channels = {.cmd = ETHTOOL_GCHANNELS};
	struct ifreq request = {.ifr_data = (void *)&channels};

	ask(name, SIOCETHTOOL, &request);
	*combined = channels.combined_count;
	*receiving_only = channels.rx_count;
}

bool shim_socket_is_on(int descriptor, const char *name)
{
	struct sockaddr_ll address = {0};
	socklen_t length = sizeof(address);

	return getsockname(descriptor, (struct sockaddr *)&address, &length) == 0 &&
	       address.sll_family == AF_PACKET && address.sll_ifindex == (int)if_nametoindex(name);
}

uint32_t shim_socket_drops(int descriptor)
{
	struct tpacket_stats counts = {0};
	socklen_t length = sizeof(counts);

	getsockopt(descriptor, SOL_PACKET, PACKET_STATISTICS, &counts, &length);
	return counts.tp_drops;
}

int shim_bpf_set_word(int map, uint32_t word)
{
	uint32_t first = 0;
	union bpf_attr request;

	memset(&request, 0, sizeof(request));
	request.map_fd = map;
	request.key = (uintptr_t)&first;
	request.value = (uintptr_t)&word;
	return syscall(SYS_bpf, BPF_MAP_UPDATE_ELEM, &request, sizeof(request)) < 0 ? -errno : 0;
}

void shim_close_on_exec(int descriptor)
{
	fcntl(descriptor, F_SETFD, FD_CLOEXEC);
}
