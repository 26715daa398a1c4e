/* libsrtp2 as a filter: one packet in hex a line, in and out. A refused packet gives "error N".
 *
 *     libsrtp-peer protect|unprotect rtp|rtcp KEY_AND_SALT_HEX MKI_HEX
 */
#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

#define MAX_PACKET 2048

static int from_hex(const char *text, unsigned char *out, int capacity) {
  int length = 0;
  while (length < capacity && sscanf(text + 2 * length, "%2hhx", &out[length]) == 1) length++;
  return length;
}

int main(int argc, char **argv) {
  if (argc != 5 || srtp_init() != srtp_err_status_ok) return 2;
  const int protect = strcmp(argv[1], "protect") == 0;
  const int rtcp = strcmp(argv[2], "rtcp") == 0;

  unsigned char secret[SRTP_MAX_KEY_LEN] = {0}, mki[8];
  from_hex(argv[3], secret, sizeof secret);
  srtp_master_key_t key = {.key = secret, .mki_id = mki, .mki_size = from_hex(argv[4], mki, sizeof mki)};
  srtp_master_key_t *keys[] = {&key};

  srtp_policy_t policy = {.ssrc.type = protect ? ssrc_any_outbound : ssrc_any_inbound,
                          .keys = keys,
                          .num_master_keys = 1,
                          .window_size = 128};
  srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
  srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
  srtp_t session;
  if (srtp_create(&session, &policy) != srtp_err_status_ok) return 3;

  static char line[2 * MAX_PACKET + 2];
  static _Alignas(8) unsigned char packet[MAX_PACKET + SRTP_MAX_TRAILER_LEN + 4];
  while (fgets(line, sizeof line, stdin)) {
    int length = from_hex(line, packet, MAX_PACKET);
    srtp_err_status_t status;
    if (protect) {
      status = (rtcp ? srtp_protect_rtcp_mki : srtp_protect_mki)(session, packet, &length, 1, 0);
    } else {
      status = (rtcp ? srtp_unprotect_rtcp_mki : srtp_unprotect_mki)(session, packet, &length, 1);
    }
    if (status != srtp_err_status_ok) printf("error %d", status);
    for (int i = 0; status == srtp_err_status_ok && i < length; i++) printf("%02x", packet[i]);
    putchar('\n');
  }
  return 0;
}
