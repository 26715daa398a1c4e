<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A suspension report">
  <send retrans="500"><![CDATA[
    MESSAGE sip:mbms@example.org SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:[service]@example.org>;tag=[pid]
    To: <sip:mbms@example.org>
    Call-ID: [call_id]
    CSeq: 1 MESSAGE
    P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.[mcx]
    P-Asserted-Identity: "A responder" <sip:[service]@example.org>, <tel:+15550100>
    Content-Type: multipart/mixed; boundary="b1"
    Content-Length: [len]

    --b1
    Content-Type: application/vnd.3gpp.[mcx]-mbms-usage-info+xml

    <?xml version="1.0" encoding="UTF-8"?>
    <[mcx]-mbms-usage-info xmlns="urn:3gpp:ns:[mcx]MbmsUsage:1.0">
      <mbms-suspension-status>
        <mbms-suspension-status>suspending</mbms-suspension-status>
        <number-of-reported-bearers>1</number-of-reported-bearers>
        <suspended-TMGI>[tmgi]</suspended-TMGI>
      </mbms-suspension-status>
      <version>1</version>
    </[mcx]-mbms-usage-info>
    --b1
    Content-Type: application/vnd.3gpp.[mcx]-info+xml

    <[mcx]info xmlns="urn:3gpp:ns:[mcx]Info:1.0"><[mcx]-Params>
      <[mcx]-request-uri type="Normal"><[mcx]URI>sip:[service]@example.org</[mcx]URI></[mcx]-request-uri>
    </[mcx]-Params></[mcx]info>
    --b1--
  ]]></send>
  <recv response="200"/>
</scenario>
