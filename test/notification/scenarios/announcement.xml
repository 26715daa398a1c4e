<?xml version="1.0" encoding="UTF-8"?>
<scenario name="A handset takes an announcement">
  <recv request="MESSAGE">
    <action>
      <ereg regexp="P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mc" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="P-Asserted-Identity: .sip:mbms@example.org" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="Accept-Contact: .*icsi-ref=.*;require;explicit" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="Content-Disposition: render" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="m=application 40100 udp MC" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="TMGI.0000A[12]00F110./TMGI" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="mbms-service-area-id.0007" search_in="msg" check_it="true" assign_to="found"/>
      <ereg regexp="GPMS.[34]./GPMS" search_in="msg" check_it="true" assign_to="found"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <Reference variables="found"/>
</scenario>
