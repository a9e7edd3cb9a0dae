/*
 * The guest's first process. It runs the jobs that the host hands it, one at a time, and passes on their output, the
 * kernel's log and the requests of `lab`. All decisions are the host's. Under the name `lab`, it is that command.
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pty.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <unistd.h>
#include <utmp.h>

#include "lib/request.h"
#include "link.h"
#include "modules.h"

#define CHUNK 8192
#define MILLISECOND 1000000L

enum { STDOUT, STDERR, SIDE_JOB, KERNEL_LOG, REQUESTS, SOURCES };

static struct pollfd sources[SOURCES];
static sigset_t no_signals;
static pid_t job;
/* Where the job's input goes, if it is interactive. */
static int keyboard = -1;
/* The kernel's count of device events. It is open once the host has sent a side job. */
static int device_events = -1;

static void on_signal(int signal)
{
	/* The others come from busybox's halt, poweroff and reboot. */
	if (signal != SIGCHLD)
		reboot(RB_AUTOBOOT);
}

static void mount_at(const char *path, const char *type)
{
	mkdir(path, 0755);
	mount(type, path, type, 0, NULL);
}

static void set_up_system(void)
{
	struct utsname kernel;
	char modules[128];

	mount_at("/dev", "devtmpfs");
	mount_at("/dev/pts", "devpts");
	mount_at("/proc", "proc");
	mount_at("/sys", "sysfs");
	mount_at("/sys/kernel/debug", "debugfs");
	/* Unlike the console, the kernel's log gets our last words out before the panic that follows them. */
	dup2(open("/dev/null", O_RDWR | O_CLOEXEC), STDIN_FILENO);
	dup2(STDIN_FILENO, STDOUT_FILENO);
	dup2(open("/dev/kmsg", O_WRONLY | O_CLOEXEC), STDERR_FILENO);
	setvbuf(stderr, NULL, _IOLBF, 0);
	poll_serial_port("/dev/console");
	symlink("/proc/self/fd", "/dev/fd");
	symlink("fd/0", "/dev/stdin");
	symlink("fd/1", "/dev/stdout");
	symlink("fd/2", "/dev/stderr");
	uname(&kernel);
	snprintf(modules, sizeof(modules), "/lib/modules/%s", kernel.release);
	symlink("current", modules);
	setenv("PATH", "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin", 1);
	setenv("HOME", "/root", 1);
	chdir("/root");

	sigset_t handled = no_signals;

	for (const int *number = (const int[]){ SIGCHLD, SIGTERM, SIGUSR1, SIGUSR2, 0 }; *number; number++) {
		signal(*number, on_signal);
		sigaddset(&handled, *number);
	}
	sigprocmask(SIG_BLOCK, &handled, NULL);
	/* What a job prints just before it crashes the kernel must get out first. */
	sched_setscheduler(0, SCHED_FIFO | SCHED_RESET_ON_FORK, &(struct sched_param){ 1 });
}

/* A message costs an MMIO access for every eight bytes, so most of the boot log is left to the console. */
static bool matters_at_boot(const char *record)
{
	return atoi(record) % 8 <= 4 || strcasestr(record, "mmu") || strstr(record, "DMAR") ||
	       strstr(record, "[ cut here ]");
}

static void forward_kernel_log(bool boot)
{
	char record[CHUNK];

	for (;;) {
		ssize_t length = read(sources[KERNEL_LOG].fd, record, sizeof(record) - 1);

		/* EPIPE: records were overwritten, and the next read goes on with the oldest. */
		if (length < 0 && errno == EPIPE)
			continue;
		if (length <= 0)
			return;
		record[length] = '\0';
		if (!boot || matters_at_boot(record))
			link_call("kernel", record, strcspn(record, "\n"));
	}
}

static void close_output(int source)
{
	close(sources[source].fd);
	sources[source].fd = -1;
}

static bool forward_output(int source)
{
	static const char *const verbs[] = { [STDOUT] = "stdout", [STDERR] = "stderr", [SIDE_JOB] = "side-job" };
	char bytes[CHUNK];
	ssize_t length = read(sources[source].fd, bytes, sizeof(bytes));

	if (length > 0) {
		link_call(verbs[source], bytes, length);
	} else if (length == 0 || errno != EAGAIN) {
		close_output(source);
		if (source == SIDE_JOB)
			link_call(verbs[source], "", 0);
	}
	return length > 0;
}

static void report_device_events(void)
{
	static char last[32];
	char count[sizeof(last)] = "";

	if (device_events < 0 || pread(device_events, count, sizeof(count) - 1, 0) < 0 || !strcmp(count, last))
		return;
	strcpy(last, count);
	link_call("devices", "", 0);
}

static void forward_request(void)
{
	struct request request;
	char path[64];

	if (read(sources[REQUESTS].fd, &request, sizeof(request)) != sizeof(request) ||
	    request.length > sizeof(request.words))
		return;
	struct reply reply = link_call("lab", request.words, request.length);

	snprintf(path, sizeof(path), REPLY_FIFO_FORMAT, request.thread);
	int fd = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);

	write(fd, reply.bytes, reply.length);
	close(fd);
}

/* Returns the end of a new pipe that the job writes to. */
static int open_output(int source)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC))
		err(1, "pipe");
	sources[source].fd = ends[0];
	return ends[1];
}

static void start_job(const char *command, bool interactive)
{
	int streams[3], ends[2];
	bool terminal = interactive && !openpty(&ends[0], &ends[1], NULL, NULL, NULL);

	if (terminal) {
		sources[STDOUT].fd = ends[0];
		fcntl(ends[0], F_SETFD, FD_CLOEXEC);
		keyboard = fcntl(ends[0], F_DUPFD_CLOEXEC, 0);
		streams[0] = streams[1] = streams[2] = ends[1];
	} else {
		if (interactive && !pipe2(ends, O_CLOEXEC)) {
			streams[0] = ends[0];
			keyboard = ends[1];
		} else {
			streams[0] = open("/dev/null", O_RDONLY | O_CLOEXEC);
		}
		streams[1] = open_output(STDOUT);
		streams[2] = open_output(STDERR);
	}
	job = fork();
	if (job < 0)
		err(1, "fork");
	if (job == 0) {
		sigprocmask(SIG_SETMASK, &no_signals, NULL);
		setsid();
		if (terminal)
			login_tty(streams[0]);
		else
			for (int fd = 0; fd < 3; fd++)
				dup2(streams[fd], fd);
		execl("/bin/sh", "sh", "-c", command, NULL);
		err(127, "/bin/sh");
	}
	for (int fd = 0; fd < 3; fd++)
		close(streams[fd]);
	fcntl(sources[STDOUT].fd, F_SETFL, O_NONBLOCK);
	fcntl(sources[STDERR].fd, F_SETFL, O_NONBLOCK);
	fcntl(keyboard, F_SETFL, O_NONBLOCK);
}

/* Runs a command of the monitor's beside the job. It takes the place of an earlier one that has not ended. */
static void start_side_job(const char *command)
{
	close_output(SIDE_JOB);

	int output = open_output(SIDE_JOB);

	if (fork() == 0) {
		sigprocmask(SIG_SETMASK, &no_signals, NULL);
		dup2(output, STDOUT_FILENO);
		dup2(output, STDERR_FILENO);
		execl("/bin/sh", "sh", "-c", command, NULL);
		err(127, "/bin/sh");
	}
	close(output);
	if (device_events < 0)
		device_events = open("/sys/kernel/uevent_seqnum", O_RDONLY | O_CLOEXEC);
}

/*
 * A report of a job's last fault must not be counted against the next job. Interrupts and their threads come before
 * any ordinary task, so once we have run on a CPU, it has dealt with those that it had.
 */
static void visit_each_cpu(void)
{
	cpu_set_t all, one;

	if (sched_getaffinity(0, sizeof(all), &all))
		return;
	for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
		if (!CPU_ISSET(cpu, &all))
			continue;
		CPU_ZERO(&one);
		CPU_SET(cpu, &one);
		sched_setaffinity(0, sizeof(one), &one);
	}
	sched_setaffinity(0, sizeof(all), &all);
}

static void finish_job(int status)
{
	char code[8];

	/* What the job left running may hold devices that the next one needs. */
	kill(-1, SIGKILL);
	for (int tries = 0; tries < 1000 && waitpid(-1, NULL, WNOHANG) >= 0; tries++)
		usleep(2000);
	for (int source = STDOUT; source <= STDERR; source++) {
		while (forward_output(source))
			continue;
		close_output(source);
	}
	close(keyboard);
	keyboard = -1;
	job = 0;
	visit_each_cpu();
	report_modules(true);
	forward_kernel_log(false);
	link_call("exit", code, sprintf(code, "%d", WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status)));
}

static void type(const char *keys, size_t count)
{
	if (isatty(keyboard)) {
		write(keyboard, keys, count);
		return;
	}
	/* A kernel without pseudo-terminals gets the least of one: echo, the Enter key and end of file. */
	char text[CHUNK];
	size_t length = 0;

	for (; length < count && length < sizeof(text) && keys[length] != CEOF; length++)
		text[length] = keys[length] == '\r' ? '\n' : keys[length];
	write(keyboard, text, length);
	link_call("stdout", text, length);
	if (length < count) {
		close(keyboard);
		keyboard = -1;
	}
}

/* Carries out the host's next order, if it has one. Asking also shows it that the guest is alive. */
static void take_order(void)
{
	struct reply order = link_call("poll", "", 0);
	const char *verb = order.bytes, *payload = verb + strlen(verb) + 1;

	if (!strcmp(verb, "run") || !strcmp(verb, "interact"))
		start_job(payload, !strcmp(verb, "interact"));
	else if (!strcmp(verb, "side-job"))
		start_side_job(payload);
	else if (!strcmp(verb, "input"))
		type(payload, order.bytes + order.length - payload);
	else if (!strcmp(verb, "kill"))
		kill(-1, SIGKILL);
}

static void serve(void)
{
	for (;;) {
		take_order();

		long pause = !job ? 2 : keyboard >= 0 ? 20 : device_events >= 0 ? 100 : 500;
		int ready = ppoll(sources, SOURCES, &(struct timespec){ 0, pause * MILLISECOND }, &no_signals);
		int status;

		report_device_events();
		if (job)
			report_modules(false);
		if (ready > 0) {
			forward_kernel_log(false);
			for (int source = STDOUT; source <= SIDE_JOB; source++)
				if (sources[source].revents)
					forward_output(source);
			if (sources[REQUESTS].revents)
				forward_request();
		}
		for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;)
			if (child == job)
				finish_job(status);
	}
}

static int lab_command(const char *const *words)
{
	char *answer;

	if (!lab_request(words, &answer))
		errx(1, "%s", answer);
	if (*answer)
		puts(answer);
	return 0;
}

int main(int argc, char **argv)
{
	(void)argc;
	if (getpid() != 1)
		return lab_command((const char *const *)argv + 1);

	unsigned long long base;
	char serial_port[32];
	FILE *settings = fopen("/etc/iommulab/link", "re");

	if (!settings || fscanf(settings, "%llx %31s", &base, serial_port) != 2)
		errx(1, "cannot read /etc/iommulab/link");
	set_up_system();
	link_open(base, serial_port);
	mkfifo(REQUEST_FIFO, 0600);
	for (int source = 0; source < SOURCES; source++)
		sources[source] = (struct pollfd){ .fd = -1, .events = POLLIN };
	sources[KERNEL_LOG].fd = open("/dev/kmsg", O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	sources[REQUESTS].fd = open(REQUEST_FIFO, O_RDWR | O_NONBLOCK | O_CLOEXEC);
	forward_kernel_log(true);
	serve();
}
